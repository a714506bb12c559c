"""Two ways to solve a layer's Gaussian problem for all users and rows at once.

Both minimise |residual - J x|^2, weighted by the noise, plus (base + x)^H C^-1 (base + x) - 2 Re force^H x.
They return x and C^-1 (base + x), each (B, V, n, L).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from risnet.core.algebra import cholesky, identity, inverse
from risnet.estimators.joint.system import Jacobian, Noise
from risnet.estimators.joint.waves import Filter, to_elements, to_spectrum

STEPS = 8
# A system stops moving once its error, in units of the posterior's variance, is this small.
_SOLVED = 1e-8


class Equations(NamedTuple):
    """`residual` is (B, R, n, T). `base` and `force` are (B, V, n, L)."""

    jacobian: Jacobian
    noise: Noise
    prior: Filter
    residual: Tensor
    base: Tensor
    force: Tensor


def by_gradients(
    equations: Equations, x: Tensor, score: Tensor, together: bool = False, steps: int = STEPS
) -> tuple[Tensor, Tensor]:
    """Conjugate gradients from a guess, at a cost linear in L and in T.

    The preconditioner is the prior's filter. It yields C^-1 times each direction as well, so C, which
    is all but singular, is never inverted. Each direction is made conjugate to all before it: the usual
    recurrence amplifies rounding a billionfold here, which gradients would inherit.
    With `together`, the prior ties the draws into one system.
    """
    jacobian, noise, prior, residual, _, force = equations
    variance = prior.noise[..., None, None]
    gradient = jacobian.adjoint(noise.weigh(residual - jacobian(x))) + force - score
    B, V, n, L = x.shape

    def flat(spectra: Tensor) -> Tensor:
        return spectra.movedim(2, 0).reshape(n, 1 if together else B, 1, -1)

    def stacked(rows: Tensor) -> Tensor:
        return rows.view(n, B, V, L).movedim(0, 2)

    x, score, gradient = flat(x), flat(score), flat(gradient)
    directions = pulls = images = x[:, :, :0]
    for _ in range(steps):
        direction, pull = map(flat, prior(variance * stacked(gradient)))
        overlaps = direction @ images.mT
        direction, pull = direction - overlaps @ directions, pull - overlaps @ pulls
        image = flat(jacobian.adjoint(noise.weigh(jacobian(stacked(direction))))) + pull
        conjugate = direction.conj().resolve_conj()
        curvature = (image @ conjugate.mT).real.abs() + _SOLVED
        length = gradient @ conjugate.mT / curvature
        x, score, gradient = x + length * direction, score + length * pull, gradient - length * image
        directions, pulls = torch.cat((directions, direction), 2), torch.cat((pulls, pull), 2)
        images = torch.cat((images, image.conj() / curvature), 2)
    return stacked(x), stacked(score)


def by_factorising(equations: Equations) -> tuple[Tensor, Tensor]:
    """Cholesky factors in complex128, with the link's rows eliminated. It is for small surfaces.

    There a problem can be too ill-conditioned for gradients, as when a user sends one pilot.
    """
    jacobian, noise, prior, residual, base, force = equations
    (B, K, L), shape, dtype = jacobian.U.shape, jacobian.shape, base.dtype
    pushed = jacobian.adjoint(noise.weigh(residual)) + force
    U, G, X, phases, base, pushed = (
        x.to(torch.complex128) for x in (jacobian.U, jacobian.G, jacobian.X, jacobian.phases, base, pushed)
    )
    precision, dft = inverse(prior.covariance()), to_spectrum(identity(U), shape)
    target = to_elements(pushed - base @ precision.mT, shape).mT
    for_users, for_rows = (dft.conj() @ precision @ dft.mT).tensor_split([K], 1)

    sent, P = (X[:, :, None] * phases[:, None]).flatten(1, 2), phases * (U.mT @ X)
    weighted_P, weighted_G = noise.over_slots(P).conj(), G * noise.weights[..., None]
    rows = cholesky(for_rows + noise.weights[..., None, None] * (weighted_P @ P.mT)[:, None])
    coupling = (weighted_P @ sent.mT)[:, None] * weighted_G.repeat(1, 1, K)[:, :, None]
    coupling = torch.linalg.solve_triangular(rows, coupling, upper=False).flatten(1, 2)
    users = (G.mH @ weighted_G).repeat(1, K, K) * (noise.over_slots(sent).conj() @ sent.mT)
    users = users + torch.diag_embed(for_users.permute(0, 2, 3, 1), 0, 1, 3).reshape(B, K * L, K * L)

    passed = torch.linalg.solve_triangular(rows, target[:, K:], upper=False).flatten(1, 2)
    factor = cholesky(users - coupling.mH @ coupling)
    x_users = torch.cholesky_solve(target[:, :K].flatten(1, 2) - coupling.mH @ passed, factor)
    x_rows = torch.linalg.solve_triangular(
        rows.mH, (passed - coupling @ x_users).unflatten(1, (-1, L)), upper=True
    )
    x = to_spectrum(torch.cat((x_users.unflatten(1, (K, L)), x_rows), 1).mT, shape)
    return x.to(dtype), ((base + x) @ precision.mT).to(dtype)
