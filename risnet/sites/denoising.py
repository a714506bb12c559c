"""A link cleaned beam by beam: each beam of the base station sees few scatterers."""

import torch
from torch import Tensor

from risnet.core.algebra import eigen
from risnet.core.power import abs2
from risnet.estimators.joint.layer import tuning_of
from risnet.estimators.joint.link import Search, beam_frame, by_waves
from risnet.estimators.joint.waves import Shape

# Neighbouring beams see the same scatterers, over a standard deviation of so many beamwidths.
_NEIGHBOURS = 2.0
_SEARCH = Search(waves=6, significance=4.0, updates=10)
# The weight of the estimate by waves.
_BY_WAVES = 0.7
# Of the power that is taken away, about this share is a net gain.
_REMOVED = 0.7
_REWEIGHTINGS = 4


def _by_neighbours(seen: Tensor, variance: Tensor, bs_shape: Shape) -> Tensor:
    """`seen` (beams, L), shrunk by Gavish and Donoho's rule to the low rank that it has around each beam."""
    kernels, samples = [], 1.0
    for side in bs_shape[::-1]:
        points = torch.arange(2 * side if side > 1 else 1, device=seen.device)
        apart = (points[:, None] - points + side) % len(points) - side * (side > 1)
        kernels.append((-0.5 * (apart / (2 * _NEIGHBOURS)) ** 2).softmax(1))
        samples *= max(1, 0.5 / float(kernels[-1][0].square().sum()))
    weights, aspect = torch.kron(*kernels).to(seen.dtype), seen.shape[1] / samples
    values, vectors = eigen(torch.tensordot(weights, seen[:, :, None] * seen.conj()[:, None], 1) / variance)
    gains = ((values - aspect - 1).square() - 4 * aspect).clamp(min=0).sqrt() / (values + 1e-30)
    gains = gains * (values > (1 + aspect**0.5) ** 2)
    return (vectors @ (gains[..., None] * (vectors.mH @ seen[..., None])))[..., 0]


def denoised(H: Tensor, variance: Tensor, bs_shape: Shape, ris_shape: Shape) -> tuple[Tensor, Tensor]:
    """H (M, L) with less of its noise of `variance`, and the share of that noise's power which is left.

    It blends two estimates. One needs no geometry of the surface, and the other finds weaker paths.
    """
    beams = beam_frame(bs_shape, H)
    seen, noise = beams @ H, variance.expand(1, len(beams))
    rows = seen.view(-1, 2 * bs_shape[0] if bs_shape[0] > 1 else 1, seen.shape[1])
    beside = torch.stack(
        [rows.roll(step, 1).flatten(0, 1) for step in (0, -2, 2)[: 3 if bs_shape[0] > 2 else 1]], 1
    )
    waves = by_waves(beside[None], noise, ris_shape, _SEARCH, tuning_of(noise).pace)[0]
    clean = beams.mH @ _by_neighbours(seen, variance, bs_shape).lerp(waves, _BY_WAVES) * len(H) / len(beams)
    return clean, (1 - _REMOVED * abs2(clean - H).mean() / variance).clamp(0.3, 1)


def mean_by_beams(H: Tensor, bs_shape: Shape) -> tuple[Tensor, Tensor]:
    """The mean (M, L) of links H (N, M, L), and each one's pull on it (N, M, L).

    In each beam of the base station a block counts as far as its own fast part is weak there.
    """
    beams = beam_frame(bs_shape, H)
    seen, back = beams @ H, beams.mH * H.shape[1] / len(beams)
    mean = seen.mean(0)
    for _ in range(_REWEIGHTINGS):
        apart = abs2(seen - mean).mean(2, True)
        weights = 1 / (apart + apart.median(0).values + 1e-100)
        weights = weights / weights.sum(0)
        mean = (weights * seen).sum(0)
    return back @ mean, back @ (weights * (seen - mean))
