"""The size past which risnet refuses data or work instead of running out of memory."""

import math
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from risnet.core.errors import InputError

if TYPE_CHECKING:  # The command's help reads text under this limit, and does not wait for PyTorch.
    import torch

DEFAULT_GIB = 16.0
_SETTING = "RISNET_MAX_GIB"


def host_bytes() -> float:
    """The machine's memory, or less under the limits of a shell or a container."""
    sizes = [math.inf]
    if sys.platform != "win32":
        import resource

        sizes += [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
        sizes += [size for size in resource.getrlimit(resource.RLIMIT_AS) if size > 0]
        with suppress(OSError, ValueError):
            sizes.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(sizes)


def check_size(
    what: str, size: float, remedy: str = "use fewer draws at a time", device: "torch.device | None" = None
) -> None:
    """Refuse `size` bytes if that exceeds the limit, or the memory of `device` (None is the host).

    RISNET_MAX_GIB replaces both.
    """
    setting = os.environ.get(_SETTING, DEFAULT_GIB)
    try:
        limit = float(setting)
    except ValueError:
        raise InputError(f"{_SETTING} must be a number, not {setting!r}") from None
    needs = f"{what} needs {size / 2**30:.3g} GiB"
    if size > limit * 2**30:
        raise InputError(
            f"{needs}, over the size limit of {limit:g} GiB: {remedy}, or raise the limit with {_SETTING}"
        )
    memory = host_bytes()
    if device is not None and device.type == "cuda":
        from torch import cuda

        memory = cuda.get_device_properties(device).total_memory
    if size > memory and _SETTING not in os.environ:
        raise InputError(f"{needs}, over the {memory / 2**30:.3g} GiB of memory here: {remedy}")
