"""The measurement Z = G (phases * (U X)), linear in small changes of both factors, and its noise.

The K users and the R rows of the link G are one stack of V = K + R vectors across the surface.
"""

import torch
from torch import Tensor

from risnet.core.algebra import identity
from risnet.estimators.joint.reduction import Reduced
from risnet.estimators.joint.waves import Shape, to_elements, to_spectrum


class Noise:
    """Independent rows, each with covariance rows[i] (diag(slots) + direct X^H X).

    The second term is a direct path, integrated out.

    Args:
        rows: (B, R).  slots: (B, T), of mean 1.  direct: (B,).
    """

    def __init__(self, data: Reduced, rows: Tensor, slots: Tensor, direct: Tensor) -> None:
        self.X, self.slots, self.direct, self.weights = data.X, slots, direct, data.active / rows
        X, share = data.X.to(torch.complex128), direct[:, None, None]
        weighted = X / slots[:, None]
        gram = share * weighted @ X.mH
        exact = weighted.mH, torch.linalg.solve_ex(gram + identity(gram), share * weighted)[0]
        self._woodbury = {data.X.dtype: [x.to(data.X.dtype).resolve_conj() for x in exact], X.dtype: exact}

    def over_slots(self, x: Tensor) -> Tensor:
        """x (B, rows, T) times the inverse of diag(slots) + direct X^H X."""
        into, out = self._woodbury[x.dtype]
        return x / self.slots[:, None] - x @ into @ out

    def weigh(self, x: Tensor) -> Tensor:
        """x (B, R, n, T) times the inverse covariance."""
        return self.over_slots(x.flatten(1, 2)).view(x.shape) * self.weights[..., None, None]

    def sample(self, for_slots: Tensor, for_direct: Tensor) -> Tensor:
        """(B, R, n, T) draws, from white numbers (R, n, T) and (R, n, K)."""
        direct = (self.direct + 1e-30).sqrt()[:, None, None, None] * (for_direct @ self.X[:, None])
        deviations = torch.where(self.weights > 0, self.weights, 1).rsqrt()[..., None, None]
        return deviations * (for_slots * self.slots.sqrt()[:, None, None] + direct)


class Jacobian:
    """The map from changes of the spectra (B, V, n, L) to changes of Z (B, R, n, T), around `point`.

    Attributes:
        U: (B, K, L) and G: (B, R, L), the two parts of `point`.  P: (B, L, T), what leaves the surface.
    """

    def __init__(self, data: Reduced, point: Tensor, shape: Shape) -> None:
        self.X, self.phases, self.shape = data.X, data.phases, shape
        self.U, self.G = point.tensor_split([data.X.shape[1]], 1)
        self.P = data.phases * (self.U.mT @ data.X)
        # For few rows, one product with all R K cascades beats passing L x T arrays through the phases.
        self._by_cascades = self.G.shape[1] <= 3

    def __call__(self, change: Tensor) -> Tensor:
        (_, K, L), R, n = self.U.shape, self.G.shape[1], change.shape[2]
        users, link = to_elements(change, self.shape).tensor_split([K], 1)
        if self._by_cascades:
            cascades = users[:, None] * self.G[:, :, None, None] + link[:, :, None] * self.U[:, None, :, None]
            return (
                (cascades.flatten(1, 3) @ self.phases).unflatten(1, (R, K, n)) * self.X[:, None, :, None]
            ).sum(2)
        sent = (users.permute(0, 3, 2, 1).flatten(1, 2) @ self.X).unflatten(1, (L, n)) * self.phases[
            :, :, None
        ]
        return (self.G @ sent.flatten(2)).unflatten(2, (n, -1)) + (link.flatten(1, 2) @ self.P).unflatten(
            1, (R, n)
        )

    def adjoint(self, residual: Tensor) -> Tensor:
        """(B, R, n, T) -> (B, V, n, L). It works on conjugates, so that no large array is conjugated."""
        (_, K, L), (_, R, n, T) = self.U.shape, residual.shape
        residual = residual.conj().resolve_conj()
        if self._by_cascades:
            cascades = (residual[:, :, None] * self.X[:, None, :, None]).flatten(1, 3) @ self.phases.mT
            cascades = cascades.unflatten(1, (R, K, n))
            users, link = (
                (cascades * self.G[:, :, None, None]).sum(1),
                (cascades * self.U[:, None, :, None]).sum(2),
            )
        else:
            received = (self.G.mT @ residual.flatten(2)).unflatten(2, (n, T)) * self.phases[:, :, None]
            users = (received.flatten(1, 2) @ self.X.mT).unflatten(1, (L, n)).permute(0, 3, 2, 1)
            link = (residual.flatten(1, 2) @ self.P.mT).unflatten(1, (R, n))
        return to_spectrum(torch.cat((users, link), 1).conj(), self.shape)
