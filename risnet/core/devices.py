"""The device, the threads and the allocator to compute with."""

import ctypes
import platform
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import torch

from risnet.core.errors import InputError


def resolve_device(name: str | torch.device) -> torch.device:
    """`auto` is CUDA where there is one, and else the CPU. An absent device is refused."""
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


def rounds_products(device: torch.device) -> bool:
    """Whether the process lets single-precision matrix products on `device` run in TF32 or bfloat16."""
    backend = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    try:
        return backend.matmul.fp32_precision in ("tf32", "bf16")
    except AttributeError:  # Before PyTorch 2.9.
        return torch.get_float32_matmul_precision() != "highest"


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
