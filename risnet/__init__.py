"""Cascaded channel estimation through a reconfigurable intelligent surface.

The names here and in `risnet.baselines` are the public API. All other modules are internal.
"""

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

__version__ = version("risnet")

if TYPE_CHECKING:
    from risnet.public import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        """The public names load at first use, so that the command's help need not wait for PyTorch."""
        if name == "__all__" or not name.startswith("_"):
            public = import_module("risnet.public")
            if name in ("__all__", *public.__all__):
                return getattr(public, name)
            if name in globals():  # A subpackage, which that import has loaded.
                return globals()[name]
        raise AttributeError(f"module 'risnet' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__getattr__("__all__")})
