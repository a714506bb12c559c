"""The device, the threads and the allocator to compute with."""

import ctypes
import math
import platform
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar

import torch

from risnet.core.errors import InputError

_AS_IF_ON_A_GPU = ContextVar("as_if_on_a_gpu", default=False)


def resolve_device(name: str | torch.device) -> torch.device:
    """`auto` is CUDA where there is one, and else the CPU: Apple's MPS has no double precision.

    An absent device is refused.
    """
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(str(name))
    except RuntimeError:
        raise InputError(f"unknown device {name!r}: use auto, cpu, cuda or cuda:N") from None
    if device.type not in ("cpu", "cuda"):
        raise InputError(f"device {name} is not supported: use auto, cpu, cuda or cuda:N")
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"device {name} is not available: PyTorch sees {torch.cuda.device_count()} CUDA devices"
        )
    return device


def on_host(x: torch.Tensor) -> bool:
    """Whether reading x is free, and small chunks suit it. Every choice between two code paths asks here."""
    return x.is_cpu and not _AS_IF_ON_A_GPU.get()


@contextmanager
def as_if_on_a_gpu() -> Iterator[None]:
    """Take a GPU's code paths on any device, so that they can be counted and tested."""
    token = _AS_IF_ON_A_GPU.set(True)
    try:
        yield
    finally:
        _AS_IF_ON_A_GPU.reset(token)


def looks_after(layers: int) -> bool:
    """Whether a loop of cheap layers may now ask which draws still run. That waits for the device."""
    return layers % 10 == 0


def free_bytes(device: torch.device) -> float:
    """What PyTorch can still allocate on a GPU, its own cache included. Elsewhere it is infinite."""
    if device.type != "cuda":
        return math.inf
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + cached


def name_of(device: torch.device) -> str:
    return torch.cuda.get_device_name(device) if device.type == "cuda" else f"{platform.machine()} CPU"


def rounds_products(device: torch.device) -> bool:
    """Whether the process lets single-precision matrix products on `device` run in TF32 or bfloat16."""
    backend = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    if not hasattr(getattr(backend, "matmul", None), "fp32_precision"):  # Before PyTorch 2.9.
        return torch.get_float32_matmul_precision() != "highest"
    return backend.matmul.fp32_precision in ("tf32", "bf16")


def cheapest(like: torch.Tensor) -> torch.dtype:
    """The type for products that need no more than single precision, which TF32 would not give."""
    return torch.complex128 if rounds_products(like.device) else torch.complex64


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Run PyTorch on `count` CPU threads inside the block."""
    before = torch.get_num_threads()
    if count == before:
        yield
        return
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def keep_freed_memory() -> None:
    """Stop glibc from returning each layer's buffers to the system, only to fault them in again.

    This holds for the whole process, so the command does it and the library does not.
    """
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold = -1, -3
        libc = ctypes.CDLL(None)
        libc.mallopt(trim_threshold, 256 * 2**20)
        libc.mallopt(mmap_threshold, 32 * 2**20)


@contextmanager
def exact_products(Y: torch.Tensor) -> Iterator[torch.dtype]:
    """A block that is safe from the caller's autocast and TF32, whose rounding exceeds the stopping rules.

    It yields the type to compute Y in. TF32 is a setting of the whole process, so it is left alone, and
    the work is done in double precision.
    """
    with nullcontext() if Y.is_meta else torch.autocast(Y.device.type, enabled=False):
        yield torch.complex128 if rounds_products(Y.device) else Y.dtype
