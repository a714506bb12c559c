"""Spherical waves in Fresnel's approximation: beside its ramp, a wave's phase is a quadratic form.

A cascade's curvature is the sum of the link's and the user's, each foreshortened by its own direction.
So all three coefficients of the form are free, and none is a distance.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from risnet.core.arrays import Array
from risnet.core.power import abs2
from risnet.estimators.joint.surface import Surface

# The mean square of each term over the surface: that of a ramp of one radian from end to end.
_MEAN_SQUARE = 1 / 12
# Curvatures are tried in steps of this, which lose at most a sixth of a line's wave, down to a distance of
# so many apertures.
_STEP, _NEAREST = 3.0, 2.0
# A wave that is found takes so many Gauss-Newton steps, each of at most this size.
_FOCUSING, _LONGEST = 3, 1.5


class CurvedSurface(Surface):
    """A wave's parameters are its two frequencies, and then its curvature: one number for each term.

    Attributes:
        terms: (2 + C, L) the two ramps, and the C orthogonal polynomials of degree two that the shape allows.
        round: (C,) the curvature of a sphere that lies on the normal.
        tried: (n, C) the multiples of that which a search tries.
    """

    def __init__(self, ris: Array, like: Tensor, confined: bool = True) -> None:
        super().__init__(ris, like, confined)
        (n1, n2), (x, y) = self.shape, (axis.positions(like) / axis.size for axis in self.axes)
        x, y = x.repeat(n2), y.repeat_interleave(n1)
        a, b = (length / ris.aperture for length in ris.lengths)
        squares = [(x * x, a * a, n1 > 2), (y * y, b * b, n2 > 2), (x * y, 0.0, min(n1, n2) > 1)]
        terms = torch.stack([term - term.mean() for term, _, possible in squares if possible])
        self.terms = torch.cat(
            (x[None], y[None], terms * (_MEAN_SQUARE / terms.square().mean(1, True)).sqrt())
        )
        self.round = like.new_tensor([share for _, share, possible in squares if possible])
        # At a distance r, the phase at the edge is π (aperture / 2)² / r, which is about the coefficient.
        count = math.ceil(math.pi * ris.aperture / (4 * _NEAREST * _STEP))
        self.tried = _STEP * like.new_tensor(range(-count, count + 1))[:, None] * self.round
        self.extents, self.freedom = (n1, n2, *[1] * len(terms)), self.free_axes + len(terms)

    def waves(self, parameters: Tensor) -> Tensor:
        """(43): (..., 2 + C) -> (..., L), by element."""
        angles = parameters * parameters.new_tensor(self.extents) @ self.terms
        return torch.complex(angles.cos(), angles.sin())

    def steering(self, frequencies: Tensor) -> Tensor:
        return self.to_spectrum(self.waves(frequencies))

    def slopes(self, frequencies: Tensor) -> Tensor:
        return self.to_spectrum(self.waves(frequencies)[..., None, :] * (1j * self.terms))

    def flattened(self, x: Tensor, curvature: Tensor) -> Tensor:
        """Spectra (B, V, n, L) in which the waves of `x` with that `curvature` (B, V, 1, C) are plane."""
        return self.to_spectrum(self.to_elements(x) * self.waves(pad(curvature, (2, 0))).conj())

    def focused(self, x: Tensor, parameters: Tensor) -> Tensor:
        """(44): `parameters` (B, V, 1, 2 + C), moved toward the nearest peak of |a^H x|, x (B, V, 1, L)."""
        x, extents = self.to_elements(x), parameters.new_tensor(self.extents)
        for _ in range(_FOCUSING):
            seen = x * self.waves(parameters).conj()
            total = seen.sum(3, True)
            step = (seen * total.conj()).imag @ self.terms.T / (_MEAN_SQUARE * abs2(total) + 1e-30)
            parameters = parameters + step.clamp(-_LONGEST, _LONGEST) / extents
        return parameters

    def usual(self, curvatures: Tensor, powers: Tensor) -> Tensor:
        """(B, V, 1, C) the mean of each vector's `curvatures` (B, V, P, C), weighted by its `powers`."""
        return (powers / (powers.sum(2, True) + 1e-30))[:, :, None] @ curvatures
