"""The operator: how the channels make the rows Z of the received pilots, and its derivative.

The K users U and the R rows G of the link are one stack of V = K + R vectors across the surface. Each
slice of a draw is measured alone, so B counts slices here.
"""

from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from risnet.core.products import times, times_adjoint
from risnet.estimators.joint.patterns import Patterns
from risnet.estimators.joint.reduction import Reduced

# Up to so many cascades, one product with them all beats passing L x T arrays through the phases.
_FEW_CASCADES = 40


def padded(x: Tensor, rows: int) -> Tensor:
    """x (B, fewer, ...) with zeros up to so many `rows`."""
    return x if x.shape[1] == rows else pad(x, (0, 0) * (x.ndim - 2) + (0, rows - x.shape[1]))


class Operator:
    """(1): Z = G (phases * (U^T X)), at the channels `mean` (B, V, L).

    A layer uses `jacobian`, `linearised`, `adjoint` and `of_rows`, and nothing else of how Z is made.

    Args:
        patterns: those of `data.phases`, if they are at hand.
        strong: (B, C) which of the first C rows the Jacobian couples with the users, (6a). None is all R.

    Attributes:
        U: (B, K, L) and G: (B, R, L), the two parts of `mean`.
    """

    def __init__(
        self, data: Reduced, mean: Tensor, patterns: Patterns | None = None, strong: Tensor | None = None
    ) -> None:
        self.X, self.phases, self.patterns = data.X, data.phases, patterns or Patterns.of(data.phases)
        self.U, self.G = mean.tensor_split([data.X.shape[1]], 1)
        self.strong = strong
        self._coupled = self.G if strong is None else self.G[:, : strong.shape[1]] * strong[..., None]
        self._few = _FEW_CASCADES * data.X.shape[2] // (self.patterns.columns.shape[2] * data.X.shape[1])

    def _by_cascades(self, rows: int) -> int:
        """How many of so many first rows go by their cascades. The others go by `reflected`."""
        C = self._coupled.shape[1]
        return rows if self.patterns.numbers is not None and rows <= self._few else C * (self._few >= C)

    @cached_property
    def reflected(self) -> Tensor:
        """(B, L, T) what leaves the surface."""
        return self.phases * (self.U.mT @ self.X)

    @property
    def output(self) -> Tensor:
        """(B, R, T)."""
        return self.through(self.G)

    def through(self, link: Tensor) -> Tensor:
        """(B, rows, T) what any `link` (B, rows, L) receives."""
        if self._by_cascades(link.shape[1]) < link.shape[1]:
            return times(link, self.reflected)
        return self._measured(link[:, :, None, None] * self.U[:, None, :, None])[:, :, 0]

    def of_rows(self, rows: Tensor) -> Tensor:
        """(B, rows, n, L) -> (B, rows, n, T): `through`, for n right-hand sides."""
        return self.through(rows.flatten(1, 2)).unflatten(1, rows.shape[1:3])

    def of_users(self) -> Tensor:
        """(B, R, K, T) each user's part of `output`."""
        cascades = self.G[:, :, None] * self.U[:, None]
        return (
            self.patterns.applied(cascades.flatten(1, 2)).unflatten(1, cascades.shape[1:3]) * self.X[:, None]
        )

    def _measured(self, cascades: Tensor) -> Tensor:
        """(B, R, K, n, L) -> (B, R, n, T)."""
        each = self.patterns.applied(cascades.flatten(1, 3)).unflatten(1, cascades.shape[1:4])
        return (each * self.X[:, None, :, None]).sum(2)

    def jacobian(self, change: Tensor) -> Tensor:
        """(6): n changes of the channels (B, V, n, L) -> those of Z, to first order, (B, R, n, T).

        The weak rows after the first C may be left out, here and in `adjoint`.
        """
        (_, K, L), (_, V, n, _), C = self.U.shape, change.shape, self._coupled.shape[1]
        (dU, dG), first = change.tensor_split([K], 1), self._by_cascades(V - K)
        if not first:
            incident = (dU.permute(0, 3, 2, 1).flatten(1, 2) @ self.X).unflatten(1, (L, n))
            by_users = (self._coupled @ (incident * self.phases[:, :, None]).flatten(2)).unflatten(2, (n, -1))
            return padded(by_users, V - K) + self.of_rows(dG)
        cascades = padded(dU[:, None] * self._coupled[:, :, None, None], first)
        rows = self._measured(cascades + dG[:, :first, None] * self.U[:, None, :, None])
        if first == V - K:
            return rows
        return torch.cat((rows, times(dG[:, C:].flatten(1, 2), self.reflected).unflatten(1, (-1, n))), 1)

    def linearised(self, change: Tensor) -> Tensor:
        """`jacobian`, with `output` added to the first of the n. That takes no product of its own."""
        rows = pad(self.G[:, :, None], (0, 0, 0, change.shape[2] - 1, self.U.shape[1], 0))
        return self.jacobian(change + rows)

    def adjoint(self, residual: Tensor) -> Tensor:
        """That of `jacobian`."""
        (_, K, L), (_, R, n, T), C = self.U.shape, residual.shape, self._coupled.shape[1]
        if first := self._by_cascades(R):
            each = residual[:, :first, None] * self.X.conj()[:, None, :, None]
            cascades = self.patterns.adjoint(each.flatten(1, 3)).unflatten(1, (first, K, n))
            dU = (cascades[:, :C] * self._coupled[:, :, None, None].conj()).sum(1)
            parts = [dU, (cascades * self.U[:, None, :, None].conj()).sum(2)]
        else:  # On conjugates, so that no large array is conjugated.
            incident = (self._coupled.mT @ residual[:, :C].conj().flatten(2)).unflatten(2, (n, T))
            incident = (incident * self.phases[:, :, None]).flatten(1, 2)
            parts = [(incident @ self.X.mT).unflatten(1, (L, n)).permute(0, 3, 2, 1).conj()]
        if first < R:
            parts.append(
                times_adjoint(residual[:, first:].flatten(1, 2), self.reflected).unflatten(1, (-1, n))
            )
        return torch.cat(parts, 1)
