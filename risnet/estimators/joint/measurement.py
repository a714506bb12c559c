"""The operator: how the channels make the rows Z of the received pilots, and its derivative.

The K users U and the R rows G of the link are one stack of V = K + R vectors across the surface. Each
slice of a draw is measured alone, so B counts slices here.
"""

from functools import cached_property

import torch
from torch import Tensor

from risnet.estimators.joint.reduction import Reduced

# Up to so many rows, one product with all R K cascades beats passing L x T arrays through the phases.
_FEW_ROWS = 3


class Operator:
    """(1): Z = G (phases * (U^T X)), at the channels `mean` (B, V, L).

    A layer uses `output`, `jacobian` and `adjoint`, and nothing else of how Z is made.

    Attributes:
        U: (B, K, L) and G: (B, R, L), the two parts of `mean`.
    """

    def __init__(self, data: Reduced, mean: Tensor) -> None:
        self.X, self.phases = data.X, data.phases.squeeze(0)
        self.U, self.G = mean.tensor_split([data.X.shape[1]], 1)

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
        if link.shape[1] <= _FEW_ROWS:
            return self._measured(link[:, :, None, None] * self.U[:, None, :, None])[:, :, 0]
        return link @ self.reflected

    def of_users(self) -> Tensor:
        """(B, R, K, T) each user's part of `output`."""
        cascades = self.G[:, :, None] * self.U[:, None]
        each = (cascades.flatten(1, 2).contiguous() @ self.phases).unflatten(1, cascades.shape[1:3])
        return each * self.X[:, None]

    def _measured(self, cascades: Tensor) -> Tensor:
        """(B, R, K, n, L) -> (B, R, n, T)."""
        # Only contiguous slices make one product with the phases that they share.
        each = (cascades.flatten(1, 3).contiguous() @ self.phases).unflatten(1, cascades.shape[1:4])
        return (each * self.X[:, None, :, None]).sum(2)

    def jacobian(self, change: Tensor) -> Tensor:
        """(6): n changes of the channels (B, V, n, L) -> those of Z, to first order, (B, R, n, T)."""
        (_, K, L), R, n = self.U.shape, self.G.shape[1], change.shape[2]
        dU, dG = change.tensor_split([K], 1)
        if R <= _FEW_ROWS:
            cascades = dU[:, None] * self.G[:, :, None, None] + dG[:, :, None] * self.U[:, None, :, None]
            return self._measured(cascades)
        incident = (dU.permute(0, 3, 2, 1).flatten(1, 2) @ self.X).unflatten(1, (L, n))
        by_users = (self.G @ (incident * self.phases[..., None, :]).flatten(2)).unflatten(2, (n, -1))
        return by_users + (dG.flatten(1, 2) @ self.reflected).unflatten(1, (R, n))

    def adjoint(self, residual: Tensor) -> Tensor:
        """That of `jacobian`. It works on conjugates, so that no large array is conjugated."""
        (_, K, L), (_, R, n, T) = self.U.shape, residual.shape
        residual = residual.conj().resolve_conj()
        if R <= _FEW_ROWS:
            each = (residual[:, :, None] * self.X[:, None, :, None]).flatten(1, 3)
            cascades = (each.contiguous() @ self.phases.mT).unflatten(1, (R, K, n))
            dU, dG = (
                (cascades * self.G[:, :, None, None]).sum(1),
                (cascades * self.U[:, None, :, None]).sum(2),
            )
        else:
            incident = (self.G.mT @ residual.flatten(2)).unflatten(2, (n, T)) * self.phases[..., None, :]
            dU = (incident.flatten(1, 2) @ self.X.mT).unflatten(1, (L, n)).permute(0, 3, 2, 1)
            dG = (residual.flatten(1, 2) @ self.reflected.mT).unflatten(1, (R, n))
        return torch.cat((dU, dG), 1).conj()
