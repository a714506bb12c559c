"""The solver: the mode of a layer's Gaussian problem, for all users and rows at once."""

from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from risnet.core.algebra import cholesky, identity, inverse
from risnet.core.conjugate_gradients import conjugate_gradients, inner_over
from risnet.core.devices import on_host
from risnet.estimators.joint.denoisers import Denoiser, Waves
from risnet.estimators.joint.grid import Grid
from risnet.estimators.joint.measurement import Operator, padded
from risnet.estimators.joint.noise import Covariance

# A system stops moving once its error, in units of the posterior's variance, is this small.
_SOLVED = 1e-8
# Over a band, it takes no further step after one that moves it by less than this in those units.
_NEGLIGIBLE = 0.01


class Equations(NamedTuple):
    """(10): minimise |residual - J x|^2 over the noise + (base + x)^H C^-1 (base + x) - 2 Re tilt^H x.

    The residual is `measured` (B S, R, n, T), less the operator's output in the first of the n. `base` and
    `tilt` are spectra (B, V, n, N). Both ways to solve them return x and the score C^-1 (base + x) as such.
    """

    operator: Operator
    noise: Covariance
    prior: Denoiser
    grid: Grid
    measured: Tensor
    base: Tensor
    tilt: Tensor

    def forward(self, x: Tensor) -> Tensor:
        """J x."""
        return self.operator.jacobian(self.grid.to_elements(x))

    def left(self, x: Tensor) -> Tensor:
        """residual - J x."""
        return self.measured - self.operator.linearised(self.grid.to_elements(x))

    def backward(self, residual: Tensor) -> Tensor:
        """J^H times the weighted `residual`."""
        return self.grid.to_spectrum(self.operator.adjoint(self.noise.weigh(residual)))


def _step_of_weak_rows(equations: Equations, residual: Tensor) -> tuple[Tensor, Tensor]:
    """One exact step along each row's preconditioned `residual`: the pair (2, B, V, n, N), and J times it."""
    operator, noise, prior, grid = equations[:4]
    pair, K = torch.stack(prior(prior.noise[..., None, None] * residual)), operator.U.shape[1]
    inner, image = inner_over(3), operator.of_rows(grid.to_elements(pair[0, :, K:]))
    curvature = inner(*pair).real.abs() + pad(inner(image, noise.weigh(image)).real, (0, 0, 0, 0, K, 0))
    length = inner(pair[0], residual) / (curvature + _SOLVED)
    return length * pair, length[:, K:] * image


def by_gradients(
    equations: Equations, x: Tensor, score: Tensor, steps: int, negligible: float = 0.0
) -> tuple[Tensor, Tensor, Tensor]:
    """Conjugate gradients from a guess and its score, at a cost linear in L and in T. Last is residual - J x.

    The preconditioner is the denoiser, (C^-1 + I / noise)^-1. It yields C^-1 times each direction as well,
    so directions go in pairs. All are kept: the usual recurrence amplifies rounding a billionfold here.
    A weak row is a system of its own, which the preconditioner all but solves: it takes one step.
    Any other stops after a step that lowers its cost by a `negligible` amount.
    """
    prior, grid, strong, inner = equations.prior, equations.grid, equations.operator.strong, inner_over(1, 3)
    left = image = equations.left(x)
    residual = equations.backward(left) + equations.tilt - score
    pair, V, coupled = torch.stack((x, score)), x.shape[1], x.shape[1]
    if strong is not None:
        strong = pad(strong, (equations.operator.U.shape[1], 0), value=True)
        coupled, strong = strong.shape[1], padded(strong, V)[..., None, None]
        step, image = _step_of_weak_rows(equations, residual * ~strong)
        pair, residual, left = pair + step, residual * strong, left - image

    weighted = image

    def energy(direction: Tensor) -> Tensor:
        nonlocal image, weighted
        weighted = equations.noise.weigh(image := equations.forward(direction[0, :, :coupled]))
        return grid.per_draw(inner(image, weighted)) * grid.slices + inner(*direction)

    solver = conjugate_gradients(
        lambda direction: padded(grid.to_spectrum(equations.operator.adjoint(weighted)), V) + direction[1],
        residual,
        lambda pair, residual: inner(pair[0], residual),
        least_curvature=_SOLVED,
        precondition=lambda residual: torch.stack(prior(prior.noise[..., None, None] * residual)),
        memory=None,
        energy=energy,
    )
    going = torch.ones((), dtype=torch.bool, device=x.device)
    negligible = _NEGLIGIBLE if grid.simultaneous else negligible
    for step, length, gain in islice(solver, steps):
        pair = pair.addcmul(step, going)
        left = left - padded(grid.per_slice(length * going) * image, left.shape[1])
        going = going & (gain > negligible)
        # A band's products take far longer than reading the device, and orthogonal patterns need few.
        if (grid.simultaneous or on_host(x)) and not bool(going.any()):
            break
    return pair[0], pair[1], left


def by_factorising(equations: Equations) -> tuple[Tensor, Tensor]:
    """Cholesky factors in complex128, with the link's rows eliminated by their Schur complement.

    It is for one slice of a small surface, where a problem can be too ill-conditioned for gradients, as
    when a user sends one pilot. It writes out the matrices of (6), and needs a `WavePrior`.
    """
    operator, noise, prior, grid, _, base, tilt = equations
    assert isinstance(prior, Waves)
    (B, K, L), dtype = operator.U.shape, base.dtype
    pushed = (
        equations.backward(
            equations.measured - pad(operator.output[:, :, None], (0, 0, 0, base.shape[2] - 1))
        )
        + tilt
    )
    U, G, X, phases, base, pushed = (
        x.to(torch.complex128) for x in (operator.U, operator.G, operator.X, operator.phases, base, pushed)
    )
    precision, dft = inverse(prior.covariance()), grid.to_spectrum(identity(U))
    target = grid.to_elements(pushed - base @ precision.mT).mT
    for_users, for_rows = (dft.conj() @ precision @ dft.mT).tensor_split([K], 1)

    sent, reflected = (X[:, :, None] * phases[..., None, :, :]).flatten(1, 2), phases * (U.mT @ X)
    weighted, weighted_G = noise.over_slots(reflected).conj(), G * noise.weights[..., None]
    rows = cholesky(for_rows + noise.weights[..., None, None] * (weighted @ reflected.mT)[:, None])
    coupling = (weighted @ sent.mT)[:, None] * weighted_G.repeat(1, 1, K)[:, :, None]
    coupling = torch.linalg.solve_triangular(rows, coupling, upper=False).flatten(1, 2)
    users = (G.mH @ weighted_G).repeat(1, K, K) * (noise.over_slots(sent).conj() @ sent.mT)
    users = users + torch.diag_embed(for_users.permute(0, 2, 3, 1), 0, 1, 3).reshape(B, K * L, K * L)

    passed = torch.linalg.solve_triangular(rows, target[:, K:], upper=False).flatten(1, 2)
    factor = cholesky(users - coupling.mH @ coupling)
    x_users = torch.cholesky_solve(target[:, :K].flatten(1, 2) - coupling.mH @ passed, factor)
    x_rows = torch.linalg.solve_triangular(
        rows.mH, (passed - coupling @ x_users).unflatten(1, (-1, L)), upper=True
    )
    x = grid.to_spectrum(torch.cat((x_users.unflatten(1, (K, L)), x_rows), 1).mT)
    return x.to(dtype), ((base + x) @ precision.mT).to(dtype)
