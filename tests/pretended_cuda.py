"""A CUDA device without a GPU. Values stay on the CPU, and what CUDA forbids raises as it would there.

It knows nothing of kernels, or of the backward pass.
"""

from contextlib import contextmanager
from types import SimpleNamespace

import torch
from torch.overrides import TorchFunctionMode

DEVICE, GIB = torch.device("cuda:0"), 2**30
# These take tensors of two devices. The result is where the first is.
ACROSS = {"copy_", "expand_as", "view_as", "reshape_as", "new_tensor", "_has_compatible_shallow_copy_type"}
STUBS = {
    "is_available": True, "device_count": 1, "current_device": 0, "_lazy_init": None, "synchronize": None,
    "mem_get_info": (8 * GIB, 8 * GIB), "memory_reserved": 0, "memory_allocated": 0,
    "max_memory_allocated": 0, "reset_peak_memory_stats": None, "get_device_name": "pretended",
    "is_bf16_supported": True,
    "get_device_properties": SimpleNamespace(total_memory=8 * GIB), "is_current_stream_capturing": False,
    "get_device_capability": (7, 0), "set_device": None, "empty_cache": None, "manual_seed_all": None,
}  # fmt: skip


def tensors_in(x):
    if isinstance(x, dict):
        x = [*x.values()]
    if isinstance(x, list | tuple):
        return [tensor for item in x for tensor in tensors_in(item)]
    return [x] if isinstance(x, torch.Tensor) else []


def is_there(x):
    return vars(x).get("pretends", False)


def placed(result, there=True):
    for x in tensors_in(result):
        vars(x)["pretends"] = there
    return result


def check(name, arguments, tensors):
    """Of a call that has a tensor on the device."""
    here = [x for x in tensors if not is_there(x)]
    if name in ("numpy", "__array__"):
        raise TypeError("can't convert cuda:0 device type tensor to numpy")
    if name in ("__getitem__", "__setitem__"):
        mixed = not is_there(arguments[0]) and any(is_there(x) and x.ndim for x in tensors_in(arguments[1]))
    else:
        writes = name.endswith("_") and not name.endswith("__") and any(x is arguments[0] for x in here)
        mixed = writes or any(x.ndim or name in ("cat", "stack", "isin") for x in here)
    if mixed:
        raise RuntimeError(f"{name} expected all tensors to be on the same device")
    if name in ("matmul", "__matmul__", "einsum") and not (
        tensors[0].is_floating_point() or tensors[0].is_complex()
    ):
        raise RuntimeError("CUDA has no product of integer matrices")
    if name == "linalg_eigh" and tensors[0].dtype == torch.complex64 and tensors[0].ndim > 2:
        raise RuntimeError("CUDA's batched eigh is not reliable in complex64")


class Pretence(TorchFunctionMode):
    products = 0  # On the device.

    def __torch_function__(self, function, types, arguments=(), options=None):
        name, options = getattr(function, "__name__", ""), dict(options or {})
        tensors = tensors_in([arguments, options])
        there = any(map(is_there, tensors))
        if name == "__get__" and there:
            answers = {"device": DEVICE, "is_cuda": True, "is_cpu": False}
            attribute = getattr(function.__self__, "__name__", None)
            return answers[attribute] if attribute in answers else placed(function(*arguments))
        if name == "__set__":
            placed(arguments[0], is_there(tensors[-1]))
            return function(*arguments)
        if name in ("to", "cpu", "cuda"):
            return self.moved(name, *arguments, **options)
        if options.get("device") is not None:
            there, options["device"] = torch.device(options["device"]).type == "cuda", "cpu"
            result = function(*arguments, **options)
            return placed(result.view_as(result) if any(result is x for x in tensors) else result, there)
        if there and name not in ACROSS:
            check(name, arguments, tensors)
            self.products += "matmul" in name
        result = function(*arguments, **options)
        if name in ACROSS or name == "__getitem__":
            there = is_there(arguments[0])
        return placed(result) if there else result

    @staticmethod
    def moved(name, x, *arguments, **options):
        there, dtype = is_there(x) if name == "to" else name == "cuda", x.dtype
        for given in (*arguments, options.get("device"), options.get("dtype")):
            if isinstance(given, torch.Tensor):
                there, dtype = is_there(given), given.dtype
            elif isinstance(given, str | torch.device):
                there = torch.device(given).type == "cuda"
            elif isinstance(given, torch.dtype):
                dtype = given
        return placed(x.to(dtype, copy=there != is_there(x) or options.get("copy", False)), there)


@contextmanager
def pretended_cuda(monkeypatch):
    for name, answer in STUBS.items():
        monkeypatch.setattr(torch.cuda, name, lambda *_, answer=answer, **__: answer)
    with Pretence() as pretence:
        yield pretence
