"""From a problem in any units to the few rows of Y that carry its signal."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from risnet.core.algebra import eigen, identity, inverse, row_space
from risnet.core.arrays import Shape
from risnet.core.band import repeated
from risnet.core.power import abs2, energy, in_units, mean_power
from risnet.core.problem import Problem
from risnet.core.sampling import complex_normal
from risnet.core.trees import in_precision
from risnet.estimators import direct
from risnet.estimators.anchor import anchor
from risnet.estimators.rank import examine, slots_in, top_of_noise

# The least noise, as a share of the signal in a slot, that each precision resolves.
LEAST_NOISE = {torch.complex64: 1e-8, torch.complex128: 1e-11}
# A direction of H_bar is kept down to this many times less power than one that only Y shows.
BOOST = 10.0
# A beam leads the rows if Capon's spectrum gives it this share of the strongest eigenvalue. That spectrum
# has this diagonal loading, as such a share too, and so many beams for each antenna of a line.
_BEAM_SHARE, _BEAM_LOADING, _BEAM_OVERSAMPLING = 0.4, 0.01, 16
# The least signal that is assumed, as a share of the noise: in all of Y, and in one row.
_FAINTEST, FAINTEST_ROW = 0.02, 0.05
# A first guess of the direct path is what the pilots' span holds beyond this multiple of its usual share.
_USUAL_IN_SPAN = 2.0
# So many slots as a band has show rows that say nothing of the users. Its layers keep those above this SNR.
_ROW_SNR = 0.5


class Units(NamedTuple):
    """(B,) what 1 stands for in H_RB, H_UR, Y and H_direct."""

    H_RB: Tensor
    H_UR: Tensor
    Y: Tensor
    H_direct: Tensor


class Reduced(NamedTuple):
    """A problem with X and phases of unit power, a link whose columns have unit norm, and unit users.

    Each draw has its own rank. Rows beyond it are zero, up to the chunk's largest rank R.

    Attributes:
        Y: (B, M, T).  X: (B, K, T).  phases: (B|1, L, T).  H_bar: (B, M, L) or None.
        basis: (B, M, R) orthonormal columns.  active: (B, R) 1 for the draw's own rows, and else 0.
        Z: (B, R, T) basis^H Y.
        user_powers: (B, K) and row_powers: (B, R), per element.
        noise: (B,), and rough: (B,) whether it is a first guess.
        span: (B, T, K) from `direct.span_of`.  direct: (B,) a first guess of that path's variance.
        anchored: (B,) whether the link may leave H_bar, and the priors adapt. It is true without one.
        waveforms: (B, J, T) of unit power or zero: a DC offset's, and then the interferers'.
        mixes: (B, M, J) how much of each was taken out of Y.
    """

    Y: Tensor
    X: Tensor
    phases: Tensor
    H_bar: Tensor | None
    basis: Tensor
    active: Tensor
    Z: Tensor
    user_powers: Tensor
    row_powers: Tensor
    noise: Tensor
    rough: Tensor
    span: Tensor
    direct: Tensor
    anchored: Tensor
    waveforms: Tensor
    mixes: Tensor

    @property
    def heard(self) -> Tensor:
        """(B, T) the slots that hold a measurement. Those that pad, or were left out, have no X and no Y."""
        return (self.X != 0).any(1) | (self.Y != 0).any(1)


def _descending(covariance: Tensor) -> tuple[Tensor, Tensor]:
    values, vectors = eigen(covariance)
    return values.flip(-1), vectors.flip(-1)


def beam_first(basis: Tensor, values: Tensor, shape: Shape) -> Tensor:
    """Turn `basis` (B, M, R), of eigenvalues (B, R), so that its first row is one path, if one stands out.

    The iteration starts with a plane wave in that row, and an eigenvector can mix paths of like power.
    """
    ratio = _BEAM_OVERSAMPLING if min(shape) == 1 else _BEAM_OVERSAMPLING // 2
    points = [side * ratio if side > 1 else 1 for side in shape[::-1]]
    beams = torch.fft.fft2(basis.mT.unflatten(-1, shape[::-1]), points).flatten(-2).conj()
    shares, loading = abs2(beams.detach()) / basis.shape[1], _BEAM_LOADING * values[:, :1]
    capon = 1 / ((shares / (values + loading)[..., None]).sum(1) + (1 - shares.sum(1)) / loading)
    power, best = capon.max(1)
    first, eye = beams.take_along_dim(best[:, None, None], 2), identity(basis)
    first = torch.where((power > _BEAM_SHARE * values[:, 0])[:, None, None], first, eye[:, :1])
    along = first @ first.mH / abs2(first).sum(1, True)
    others = (eye - along) * values[:, None] @ (eye - along)
    return basis @ _descending(others + 2 * values[:, :1, None] * along)[1]


def _basis(covariance: Tensor, rank: Tensor, bs_shape: Shape | None) -> tuple[Tensor, Tensor]:
    """`Reduced.basis` and `.active`. With a `bs_shape`, a beam may lead. It reads the largest rank."""
    values, basis = _descending(covariance)
    R = int(rank.max())
    active = (torch.arange(R, device=rank.device) < rank[:, None]).double()
    basis = basis[..., :R] * active[:, None]
    if bs_shape is not None and R > 1:
        basis = (
            beam_first(basis, (values[:, :R] + 1e-14 * values[:, :1]) * active, bs_shape) * active[:, None]
        )
    # An eigenvector's phase differs between devices, and the layers' fixed probes would feel it.
    probe = torch.as_tensor(complex_normal(np.random.default_rng(0), 1, basis.shape[1]), device=basis.device)
    overlap = probe @ basis
    return basis * overlap.conj() * (abs2(overlap) + 1e-100).rsqrt(), active


def mixes_of(Y: Tensor, waveforms: Tensor, span: Tensor) -> Tensor:
    """(B, M, J) how much of each waveform Y (B, M, T) holds, by least squares outside the pilots' `span`."""
    rest = (waveforms - waveforms @ span @ span.mH).to(torch.complex128)
    gram = rest @ rest.mH
    return Y @ (rest.mH @ inverse(gram + 1e-9 * identity(gram))).to(Y.dtype)


def reduce(
    problem: Problem, S: int = 1, waveforms: Tensor | None = None, exact: bool = True
) -> tuple[Reduced, Units]:
    """Find the noise, the link's rank and the first powers, in complex128.

    Each S consecutive draws are slices of one, with the same units, noise and basis. Any mix of the
    `waveforms` is taken out of Y. `exact` is that of `examine`.
    """
    dtype, L = problem.Y.dtype, problem.ris.size
    Y, X = problem.Y.to(torch.complex128), problem.X.to(torch.complex128)
    (B, M, T), K = Y.shape, X.shape[1]

    def total(x: Tensor) -> Tensor:
        """(B|1, ...) -> (B, ...): the sum over each one's draw."""
        return repeated(x.expand(B, *x.shape[1:]).unflatten(0, (-1, S)).sum(1), B)

    def unit_of(x: Tensor) -> Tensor:
        return (mean_power(x) if len(x) == 1 else total(mean_power(x) * heard) / total(heard)).sqrt()

    heard = (X != 0).flatten(1).any(1).double()
    phases = Y.new_ones(1, L, T, dtype=dtype) if problem.phases is None else problem.phases
    X_unit, phase_unit, Y_unit = map(unit_of, (X, phases, Y))
    X, phases = in_units(X, 1 / X_unit).expand(B, -1, -1), in_units(phases, 1 / phase_unit)
    Y = in_units(Y, 1 / Y_unit)

    span, inside = direct.span_of(X, phases)
    given = None if problem.noise_var is None else problem.noise_var.double() / Y_unit.square()
    waveforms = torch.zeros_like(Y[:, :1]) if waveforms is None else waveforms
    mixes, alive = mixes_of(Y, waveforms, span), total(Y.any(2)) > 0
    antennas = alive.sum(1) - (total(waveforms[:, 1:].any(2)) > 0).sum(1)
    Y, taken = Y - mixes @ waveforms, torch.cat((span, row_space(waveforms - waveforms @ span @ span.mH)), 2)
    found, reflected = examine(Y, X, phases, taken, given, S, antennas[::S], exact), Y - Y @ span @ span.mH
    rough, noise = repeated(found.rough, B), repeated(found.noise, B)
    slots = total(slots_in(Y, X) - abs2(taken).sum((1, 2)))
    power = total(abs2(reflected).sum((1, 2))) / slots
    noise = noise.maximum(LEAST_NOISE[dtype] * (power + 1e-6))
    unit = ((power - antennas * noise).maximum(_FAINTEST * antennas * noise) / (K * L)).sqrt()
    Y, reflected, mixes = (in_units(x, 1 / unit) for x in (Y, reflected, mixes))
    examined = in_units(found.Y, 1 / unit[::S])
    noise, rank = noise / unit.square(), found.rank

    covariance = examined @ examined.mH / found.slots[:, None, None]
    H_bar, H_unit = None, torch.full_like(unit, M**0.5)
    anchored = torch.ones_like(rough)
    if S > 1:
        strong = torch.linalg.eigvalsh(covariance.detach()) > (1 + _ROW_SNR) * noise[::S, None]
        rank = strong.sum(1).clamp(min=1)
    if problem.H_bar is not None:
        firmness = anchor(problem.H_bar, problem.phases, K)
        anchored = total((firmness.cover.lerp(firmness.hold, firmness.varying) > 0.5).double()) > S / 2
        H_unit = (M**0.5 * unit_of(problem.H_bar)).expand(B)
        H_bar = in_units(problem.H_bar.to(Y.dtype), 1 / H_unit) * alive[..., None]
        covariance = covariance + BOOST * K / S * total(H_bar @ H_bar.mH)[::S]
        edge = top_of_noise(M, found.slots) * noise[::S] / found.slots
        rank = rank.maximum((torch.linalg.eigvalsh(covariance.detach()) > edge[:, None]).sum(1))
    basis, active = (
        repeated(x, B) for x in _basis(covariance, rank, problem.bs.shape if H_bar is None else None)
    )

    Z, powers = basis.mH @ Y, total(abs2(basis.mH @ reflected).sum(2)) / slots[:, None]
    sent = total((abs2(X).sum(1) * energy(phases, 1)).mean(1, True)) / total(heard)[:, None]
    row_powers = (powers - noise[:, None]).maximum(FAINTEST_ROW * noise[:, None]) / sent.where(sent > 0, 1)
    entries = active.sum(1) * (X != 0).any(2).sum(1)
    usual = inside.sum((1, 2)) * (row_powers * active).sum(1) + entries * noise
    excess = total(abs2(Z @ span).sum((1, 2)) - _USUAL_IN_SPAN * usual).clamp(min=0)
    excess = S * excess / (total(active.sum(1) * heard) * K * T)  # All of it may lie at one delay.
    reduced = Reduced(
        Y=Y, X=X, phases=phases, H_bar=H_bar, basis=basis, active=active, Z=Z, span=span, noise=noise,
        user_powers=noise.new_ones(B, K), row_powers=row_powers, rough=rough, anchored=anchored,
        direct=excess, waveforms=waveforms, mixes=mixes,
    )  # fmt: skip
    Y_unit = Y_unit * unit
    units = Units(H_unit, Y_unit / (H_unit * X_unit * phase_unit), Y_unit, Y_unit / X_unit)
    return in_precision(reduced, dtype), units
