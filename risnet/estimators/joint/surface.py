"""The surface's two axes with their spacing, which confines the spectrum if it is small."""

import torch
from torch import Tensor

from risnet.core.arrays import Array
from risnet.estimators.joint.grid import Grid

# From this spacing on, in wavelengths, a cascade's directions reach the spectrum's edges.
_DENSE = 0.25
# Paths gather toward the normal, so the isotropic spectrum is raised to this power.
_GATHERING = 2
# The share of the power that may lie anywhere, as that of the elements' errors does.
_ANYWHERE = 0.002


def support_of(ris: Array, like: Tensor) -> Tensor:
    """(42): (1, 1, L) each bin's usual share of a cascade, with a mean of 1, typed and placed as `like`."""
    across, up = (torch.fft.fftfreq(2 * side, 0.5 / side, dtype=torch.float64).abs() for side in ris.shape)
    window = (1 - across / ris.shape[0]) * (1 - up[:, None] / ris.shape[1])
    distance = torch.hypot(across * ris.spacing[0], up[:, None] * ris.spacing[1])
    spectrum = torch.fft.fft2(torch.sinc(2 * distance).square() * window).real[::2, ::2] ** _GATHERING
    return ((1 - _ANYWHERE) * spectrum / spectrum.mean() + _ANYWHERE).view(1, 1, -1).to(like)


class Surface(Grid):
    """The elements of `ris`. Its tensors are typed and placed as the real `like`.

    It is not `confined` beside an H_bar, whose phase ramp is arbitrary if it comes from a calibration.
    """

    def __init__(self, ris: Array, like: Tensor, confined: bool = True) -> None:
        super().__init__(*ris.shape)
        if confined and any(
            side > 1 and step < _DENSE for side, step in zip(ris.shape, ris.spacing, strict=True)
        ):
            self.support = support_of(ris, like)

    @property
    def surface(self) -> "Surface":
        return self
