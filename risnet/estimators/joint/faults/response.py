"""The elements' response: what all of them really apply, as a Fourier series in the nominal phase."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from risnet.core.algebra import eigen, identity, inverse
from risnet.core.faults import ORDERS, harmonics, responded
from risnet.core.power import abs2, energy
from risnet.core.products import times
from risnet.core.significance import by_chance
from risnet.estimators.joint.faults.evidence import Evidence
from risnet.estimators.joint.grid import Grid

# A harmonic is told from the others if this share of its power is its own, on about so many of the phases.
_DISTINCT, _SAMPLE = 0.02, 4096
_CONSTANT, _LINEAR = ORDERS.index(0), ORDERS.index(1)


def _gram(phases: Tensor) -> Tensor:
    """(B|1, 8, 8) the mean products of the `harmonics`."""
    index = torch.arange(min(_SAMPLE, phases[0].numel()), device=phases.device)
    # A large prime as the stride leaves out no element and no slot by its period.
    sample = phases.flatten(1)[:, index * 1_000_003 % phases[0].numel()].to(torch.complex128)
    terms = torch.stack(harmonics(sample), 2)
    return terms.mH @ terms / (abs2(sample).sum(1)[:, None, None] + 1e-300)


def _free(gram: Tensor) -> Tensor:
    """(B|1, 8, 8) in columns, the coefficients of responses that are orthonormal under `gram`.

    Order 1 only scales the channels, and order 0 is a direct path, so all are orthogonal to those. Few states
    leave few such responses, and the other columns are zero.
    """
    taken, free = slice(_CONSTANT, _LINEAR + 1), identity(gram).repeat(len(gram), 1, 1)
    free[:, taken] -= inverse(gram[:, taken, taken] + 1e-9 * identity(gram[..., taken])) @ gram[:, taken]
    values, vectors = eigen(free.mH @ gram @ free)
    return free @ vectors * ((values > _DISTINCT) * values.clamp(min=_DISTINCT).rsqrt())[:, None]


def states_of(phases: Tensor) -> Tensor:
    """(B|1,) how many different angles `phases` have, or 0 if they tell all harmonics apart."""
    return (eigen(_gram(phases))[0] > _DISTINCT).sum(1) % len(ORDERS)


def _scores(evidence: Evidence) -> Tensor:
    """(B, 8) D^H b for each harmonic, over all of a draw's slices."""
    grid, patterns, U, G = evidence.grid, evidence.operator.patterns, evidence.operator.U, evidence.operator.G
    cascades, phases = (G[:, :, None] * U[:, None]).flatten(1, 2), patterns.distinct(evidence.nominal)
    pulls = patterns.summed(
        (evidence.innovations[:, :, None].conj() * evidence.data.X[:, None]).flatten(1, 2)
    )
    if len(phases) == 1:  # One product then serves all slices.
        cascades, pulls = (x.reshape(-1, grid.slices * x.shape[1], x.shape[2]) for x in (cascades, pulls))
    pulled = times(cascades.mT, pulls)
    scores = torch.stack([x.sum((1, 2)) for x in harmonics(phases, pulled)], 1).conj()
    return scores.view(len(U) // grid.slices, -1, len(ORDERS)).sum(1)


def _shared_errors(evidence: Evidence) -> Tensor | int:
    """(B,) the factor on the scores' variance over a band, whose subcarriers share a symbol's phase error.

    That is measured after the layers. While a phase track settles, a symbol counts as one sample.
    """
    S = evidence.grid.slices
    if not evidence.final:
        return S
    score, _, variance = (x[::S, 0] for x in evidence.of_phases(evidence.signals.sum(2, True)))
    return (score.square().sum(1) / (variance.sum(1) + 1e-30)).clamp(min=1)


class Response(NamedTuple):
    """The `coefficients` (B S, 8) of `responded`, which all slices of a draw share."""

    coefficients: Tensor

    @classmethod
    def first_guess(cls, X: Tensor) -> Self:
        return cls(X.new_zeros(len(X), len(ORDERS)))

    def applied(self, X: Tensor, phases: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
        return X, responded(phases, self.coefficients[: 1 if len(X) == grid.slices else None])

    def refit(self, evidence: Evidence) -> "Response":
        grid, phases, U, G = evidence.grid, evidence.nominal, evidence.operator.U, evidence.operator.G
        sent = abs2(G) @ abs2(U).mT @ abs2(evidence.data.X) * (energy(phases, 1) / phases.shape[1])[:, None]
        information, variance = (
            grid.slices * grid.per_draw((sent * x).sum((1, 2))).double() + 1e-30
            for x in (evidence.precision, evidence.power)
        )
        variance = variance * _shared_errors(evidence) if grid.simultaneous else variance
        gram, score = _gram(phases[:: grid.slices]), _scores(evidence)[..., None].to(torch.complex128)
        old, free = self.coefficients[:: grid.slices, :, None].to(score.dtype), _free(gram)
        # A stronger response would only widen the prior, and run away. So the step keeps its power.
        whole = old + identity(gram)[:, _LINEAR, None]
        score = score - gram @ whole * (whole.mH @ score) / (whole.mH @ gram @ whole)
        new = free.mH @ (gram @ old + score / information[:, None, None])
        significant = abs2(new).sum((1, 2)) * information**2 > variance * by_chance(free.any(1).sum(1))
        new = (free @ new)[..., 0] * evidence.stays(significant, old[..., 0])
        return Response(grid.per_slice(new.to(self.coefficients.dtype)))
