"""The contract of a part of the operator, and what a layer's residual says of its parameters.

Let D be the derivative of Z by a parameter, and b = P z the innovation: the residual z under the precision
P that has the channels integrated out. The score is D^H b, and Fisher's information is D^H P D, for which
the probes give the diagonal of P. A step by those two (39) does not crawl as alternating fits do, since it
allows for all that the channels have absorbed.
"""

from collections.abc import Iterator
from typing import NamedTuple, Protocol, Self

from torch import Tensor

from risnet.core.algebra import identity, inverse
from risnet.core.power import abs2
from risnet.estimators.joint.grid import Grid
from risnet.estimators.joint.measurement import Operator
from risnet.estimators.joint.reduction import Reduced


class Evidence(NamedTuple):
    """A state beside the data.

    Attributes:
        data: with all distortions applied.  nominal: (B S|1, L, T) the phases without them.
        signals: (B S, R, K, T) what each user adds to Z, with any direct path.
        innovations: (B S, R, T) b.
        precision: (B S, R, T) the diagonal of P, by the probes.
        power: (B S, R, T) that or the mean of |b|², whichever is larger. Tests of significance go by it.
        errors: (B S, K) each user's NMSE, by the probes.
        final: the layers are over. Until then a part that was found stays, however little they know yet.
    """

    data: Reduced
    nominal: Tensor
    grid: Grid
    operator: Operator
    signals: Tensor
    innovations: Tensor
    precision: Tensor
    power: Tensor
    errors: Tensor
    final: bool

    def of_phases(self, signals: Tensor) -> list[Tensor]:
        """(B S, n, T) the score, the information and the score's variance, for the phases of `signals`.

        Those are (B S, R, n, T), and all rows and subcarriers share an entry's phase.
        """
        score = 2 * (signals.conj() * self.innovations[:, :, None]).imag
        weighted = (2 * abs2(signals) * x[:, :, None] for x in (self.precision, self.power))
        return [self.grid.pooled(x.sum(1)) for x in (score, *weighted)]

    def stays(self, significant: Tensor, old: Tensor) -> Tensor:
        """(B S, 1) whether a part is kept that is `significant` (B S,), and had the values `old` (B S, n)."""
        return (significant | (old.any(1) & (not self.final)))[:, None]


class Distortion(Protocol):
    """One way in which the pilots or the phases differ from those given.

    It is a named tuple of one tensor, with the slices first, which is zero unless it is significant.
    """

    def __iter__(self) -> Iterator[Tensor]: ...

    @classmethod
    def first_guess(cls, X: Tensor) -> Self:
        """None of it, beside pilots (B S, K, T)."""

    def applied(self, X: Tensor, phases: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
        """The pilots and the phases as they really are."""

    def refit(self, evidence: Evidence) -> Self:
        """One step of Fisher scoring."""


def signals_of(data: Reduced, operator: Operator, kept: Tensor, direct: Tensor) -> Tensor:
    """`Evidence.signals`. Any `direct` (B S,) path is fitted to the slots that are `kept`."""
    X, reflected = data.X, operator.of_users()
    gram, rest = X * kept[:, None] @ X.mH, (data.Z - reflected.sum(2)) * kept[:, None]
    paths = rest @ X.mH @ inverse(gram + 1e-4 * X.shape[2] * identity(gram)) * direct[:, None, None]
    return reflected + paths[..., None] * X[:, None]


def precisions_of(innovations: Tensor, kept: Tensor) -> tuple[Tensor, Tensor]:
    """`Evidence.precision` and `.power`, from the data's and the probes' `innovations` (B S, R, 1 + n, T)."""
    means = abs2(innovations).sum(3, True) / kept.sum(1).clamp(min=1)[:, None, None, None]
    precision = means[:, :, 1:].mean(2)
    return precision * kept[:, None], precision.maximum(means[:, :, 0]) * kept[:, None]
