"""The size past which risnet refuses data instead of running out of memory."""

import os

from risnet.core.errors import InputError

DEFAULT_GIB = 16.0


def check_size(what: str, size: float) -> None:
    """Refuse `size` bytes if that exceeds the limit, which RISNET_MAX_GIB overrides."""
    setting = os.environ.get("RISNET_MAX_GIB", DEFAULT_GIB)
    try:
        limit = float(setting)
    except ValueError:
        raise InputError(f"RISNET_MAX_GIB must be a number, not {setting!r}") from None
    if size > limit * 2**30:
        raise InputError(
            f"{what} needs {size / 2**30:.3g} GiB, over the size limit of {limit:g} GiB: "
            "use fewer draws at a time, or raise the limit with RISNET_MAX_GIB"
        )
