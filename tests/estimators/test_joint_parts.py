"""The joint estimator's linear algebra, against the same mathematics written out in full."""

import numpy as np
import pytest
import torch
from small import distance, rician

from risnet.core.power import abs2
from risnet.estimators.joint import solvers
from risnet.estimators.joint.adaptation import Pace, Rules, refit
from risnet.estimators.joint.layer import UNTRAINED
from risnet.estimators.joint.reduction import reduce
from risnet.estimators.joint.system import Jacobian, Noise
from risnet.estimators.joint.waves import Filter, Prior, to_elements, to_spectrum

SHAPE, K, L, T = (3, 2), 2, 6, 20


def normal(*shape):
    return torch.randn(*shape, dtype=torch.complex128)


def positive(*shape):
    return 0.2 + torch.rand(*shape, dtype=torch.float64)


def system(rows):
    torch.manual_seed(0)
    data = reduce(
        rician(1, M=rows, K=K, T=T, ris_shape=SHAPE, phases="random").problem._replace(noise_var=None)
    )[0]
    assert data.Z.shape == (1, rows, T)
    V, slots = K + rows, positive(1, T)
    prior = Prior(3 * positive(1, V, 2, 2), positive(1, V, 2) * torch.tensor([1, 0]), positive(1, V, L))
    noise = Noise(data, 8 * positive(1, rows), slots / slots.mean(), positive(1))
    return data, Jacobian(data, normal(1, V, L), SHAPE), noise, Filter(prior, positive(1, V), SHAPE)


both_forms = pytest.mark.parametrize("rows", [2, 5])


@both_forms
def test_the_jacobian_is_the_derivative_and_has_its_adjoint(rows):
    data, jacobian, _, _ = system(rows)
    change, residual = normal(1, K + rows, 3, L), normal(1, rows, 3, T)

    def model(step):
        point = torch.cat((jacobian.U, jacobian.G), 1) + step * to_elements(change[:, :, 1], SHAPE)
        return point[:, K:] @ (data.phases * (point[:, :K].mT @ data.X))

    assert distance(jacobian(change)[:, :, 1], (model(1) - model(-1)) / 2) < 1e-12
    inner = (residual.conj() * jacobian(change)).sum()
    assert distance((jacobian.adjoint(residual).conj() * change).sum(), inner) < 1e-12


def test_the_filter_is_the_wiener_filter_of_plane_waves_over_a_background():
    _, _, _, fit = system(2)
    x, y = np.tile(np.arange(3), 2), np.repeat(np.arange(2), 3)
    (across, up), power = fit.prior.frequencies[0, 1, 0].tolist(), fit.prior.powers[0, 1, 0]
    wave = to_spectrum(torch.from_numpy(np.exp(1j * (across * x + up * y))), SHAPE)
    C = power * torch.outer(wave, wave.conj()) + torch.diag(fit.prior.background[0, 1])
    inverse = torch.linalg.inv(C + fit.noise[0, 1] * torch.eye(L).double())
    seen = normal(1, 4, 1, L)
    mean, score = fit(seen)
    assert distance(fit.covariance()[0, 1], C) < 1e-12
    assert distance(mean[0, 1, 0], C @ inverse @ seen[0, 1, 0]) < 1e-12
    assert distance(C @ score[0, 1, 0], mean[0, 1, 0]) < 1e-12
    between = to_spectrum(torch.from_numpy(np.exp(2j * np.pi * (4 / 9 * x + 5 / 6 * y))), SHAPE)
    assert (
        distance(fit.precision_of_waves((9, 6))[0, 1, 5 * 9 + 4], between.conj() @ inverse @ between) < 1e-12
    )
    assert distance(fit.variance[0, 1], (C - C @ inverse @ C).trace()) < 1e-12


@both_forms
def test_both_solvers_minimise_the_stated_cost(rows):
    data, jacobian, noise, fit = system(rows)
    V = K + rows
    residual, base, force = normal(1, rows, 1, T), normal(1, V, 1, L), normal(1, V, 1, L)
    J = jacobian(torch.eye(V * L, dtype=base.dtype).view(1, V * L, V, L).transpose(1, 2))[0].mT.flatten(0, 1)
    slots = torch.diag(noise.slots[0]) + noise.direct * data.X[0].T @ data.X[0].conj()
    W = torch.kron(torch.diag(noise.weights[0]), torch.linalg.inv(slots).contiguous())
    precision = torch.linalg.inv(torch.block_diag(*fit.covariance()[0]))
    target = J.mH @ W @ residual.flatten() + force.flatten() - precision @ base.flatten()
    expected = torch.linalg.solve(J.mH @ W @ J + precision, target)

    equations = solvers.Equations(jacobian, noise, fit, residual, base, force)
    by_gradients = solvers.by_gradients(equations, -base, torch.zeros_like(base), steps=60)
    for (x, score), limit in (solvers.by_factorising(equations), 1e-9), (by_gradients, 1e-3):
        assert distance(x.flatten(), expected) < limit
        assert distance(score.flatten(), precision @ (base.flatten() + expected)) < limit


@pytest.mark.parametrize(
    ("shape", "frequencies"), [((8, 8), [[0.5, 2.0], [1.1, 2.2]]), ((40, 1), [[1.0, 0], [1.2, 0]])]
)
def test_refitting_finds_two_close_waves_off_the_grid(shape, frequencies):
    torch.manual_seed(1)
    size, frequencies = shape[0] * shape[1], torch.tensor(frequencies, dtype=torch.float64)
    index = torch.arange(size)
    places = torch.stack((index % shape[0], index // shape[0])).double()
    clean = (torch.tensor([[1.0], [0.7j]]) * torch.exp(1j * (frequencies @ places))).sum(0)
    error = 0.03 * normal(1, 1, 1, size)
    seen, noise = to_spectrum(clean + error, shape), abs2(error).mean((2, 3))
    prior, rules = (
        Prior.white(torch.ones_like(noise), size, 4),
        Rules(torch.ones(1, 1, 1).double(), 10 + noise[None], 8.0, 0.0),
    )
    pace = Pace(*(torch.tensor(UNTRAINED[name]) for name in Pace._fields))
    for _ in range(40):
        prior = refit(prior, seen, noise, shape, rules, pace)
    found = prior.frequencies[prior.powers > 0]
    assert torch.allclose(found[found[:, 0].argsort()], frequencies, atol=0.01)
    assert abs2(to_elements(Filter(prior, noise, shape)(seen)[0], shape) - clean).mean() < 0.2 * noise


@pytest.mark.parametrize("paths", [1, 3, 6])
def test_the_reduction_finds_the_rank_and_the_noise_beside_a_direct_path(paths):
    sizes = {"M": 32, "K": 4, "T": 120, "ris_shape": (4, 4), "phases": "random", "direct_db": 10}
    problem, truth = rician(4, **sizes, slow_clusters=paths, subpaths=1, kappa=1e12, inverse_noise_db=125)
    data, units = reduce(problem._replace(H_bar=None, noise_var=None))
    assert data.active.sum(1).tolist() == [paths] * 4 and not data.rough.any()
    clean = truth["H_RB"] @ (problem.phases * (truth["H_UR"] @ problem.X)) + truth["H_direct"] @ problem.X
    assert (data.noise * units.Y**2 / abs2(problem.Y - clean).mean((1, 2)) - 1).abs().max() < 0.05
