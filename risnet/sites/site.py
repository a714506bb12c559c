"""What lasts at a site, and how a problem takes it."""

from typing import Any, NamedTuple

from torch import Tensor

from risnet.core.arrays import HALF_WAVELENGTH
from risnet.core.problem import Spacing


class Site(NamedTuple):
    """The slow part of a link, as `calibrate` learned it. Its tensors have no axis of draws.

    Attributes:
        H_bar: (M, L), of mean power 1. Each element's factor is a choice, so only cascades have units.
        kappa: the power of H_bar over that of the fast part.
        fast_spectrum: (M, L) the fast part's mean power in the unitary DFT over both arrays.
        noise_var: the blocks' median.
        predicted_nmse: of H_bar, apart from those factors.
        blocks: how many it was learned from.
        ris_shape, bs_shape, bs_spacing, ris_spacing: as in `Problem`.
    """

    H_bar: Tensor
    kappa: float
    fast_spectrum: Tensor
    noise_var: float
    predicted_nmse: float
    blocks: int
    ris_shape: tuple[int, int]
    bs_shape: tuple[int, int] | None = None
    bs_spacing: Spacing = HALF_WAVELENGTH
    ris_spacing: Spacing = HALF_WAVELENGTH

    @property
    def arrays(self) -> dict[str, Any]:
        """What it gives a problem, by the names of a problem file."""
        names = ("H_bar", "ris_shape", "bs_shape", "bs_spacing", "ris_spacing")
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}
