"""The joint estimator's linear algebra, against the same mathematics written out in full."""

from typing import NamedTuple

import numpy as np
import pytest
import torch
from small import distance, mean_db, rician

import risnet
from risnet.core.conjugate_gradients import conjugate_gradients, inner_over
from risnet.core.power import abs2
from risnet.estimators.joint import noise as noises
from risnet.estimators.joint import solvers
from risnet.estimators.joint.denoisers import Diffuse, Waves
from risnet.estimators.joint.direct_path import DirectPath
from risnet.estimators.joint.grid import Grid
from risnet.estimators.joint.layer import layer
from risnet.estimators.joint.measurement import Operator
from risnet.estimators.joint.noise import Covariance, Thermal
from risnet.estimators.joint.priors import WavePrior
from risnet.estimators.joint.reduction import reduce
from risnet.estimators.joint.state import start
from risnet.estimators.joint.tuning import Rules, Tuning

SHAPE, K, L, T = (3, 2), 2, 6, 20
GRID = Grid(*SHAPE)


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
    V = K + rows
    prior = WavePrior(3 * positive(1, V, 2, 2), positive(1, V, 2) * torch.tensor([1, 0]), positive(1, V, L))
    terms = {"thermal": Thermal(positive(1)), "direct": DirectPath(8 * positive(1), None)}
    noise = Covariance(data, terms, 8 * positive(1, rows, 1) * positive(1, 1, T), data.heard)
    return data, Operator(data, normal(1, V, L)), noise, prior.denoiser(positive(1, V), GRID)


@pytest.fixture(params=[2, 5])
def rows(request, monkeypatch):
    """Two go by their cascades, and five through the surface."""
    monkeypatch.setattr("risnet.estimators.joint.measurement._FEW_CASCADES", 3 * K)
    return request.param


def test_the_jacobian_is_the_derivative_and_has_its_adjoint(rows):
    data, operator, _, _ = system(rows)
    change, residual = normal(1, K + rows, 3, L), normal(1, rows, 3, T)

    def model(step):
        point = torch.cat((operator.U, operator.G), 1) + step * change[:, :, 1]
        return point[:, K:] @ (data.phases * (point[:, :K].mT @ data.X))

    assert distance(operator.output, model(0)) < 1e-12
    assert distance(operator.jacobian(change)[:, :, 1], (model(1) - model(-1)) / 2) < 1e-12
    inner = (residual.conj() * operator.jacobian(change)).sum()
    assert distance((operator.adjoint(residual).conj() * change).sum(), inner) < 1e-12


def plane_wave(grid, frequencies):
    """Its spectrum, by NumPy."""
    places = np.indices(grid.shape[::-1])[::-1]
    return torch.from_numpy(
        np.fft.fftn(np.exp(1j * np.tensordot(frequencies, places, 1)), norm="ortho").ravel()
    )


@pytest.mark.parametrize("shape", [(3, 2), (3, 2, 4), (2, 1, 3, 2)], ids=str)
def test_the_denoiser_is_the_wiener_filter_of_plane_waves_over_a_diffuse_spectrum(shape):
    torch.manual_seed(0)
    grid, N = Grid(*shape), np.prod(shape)
    prior = WavePrior(
        3 * positive(1, 2, 2, len(shape)), positive(1, 2, 2) * torch.tensor([1, 0]), positive(1, 2, N)
    )
    fit = Waves(prior.frequencies, prior.powers, grid, Diffuse(prior.spectrum, positive(1, 2)))
    wave = plane_wave(grid, prior.frequencies[0, 1, 0].numpy())
    C = prior.powers[0, 1, 0] * torch.outer(wave, wave.conj()) + torch.diag(prior.spectrum[0, 1])
    inverse = torch.linalg.inv(C + fit.noise[0, 1] * torch.eye(N).double())
    seen = normal(1, 2, 1, N)
    mean, score = fit(seen)
    assert distance(fit.covariance()[0, 1], C) < 1e-12
    assert distance(mean[0, 1, 0], C @ inverse @ seen[0, 1, 0]) < 1e-12
    assert distance(C @ score[0, 1, 0], mean[0, 1, 0]) < 1e-12
    points = grid.search_points()
    index = [2 * count // 3 - (count > 1) for count in points]
    between = plane_wave(grid, 2 * np.pi * np.divide(index, points))
    found = grid.weighted_norms(fit.base.precision, points) - abs2(grid.correlate(fit.downdate, points)).sum(
        2
    )
    place = np.ravel_multi_index(index[::-1], points[::-1])
    assert distance(found[0, 1, place], between.conj() @ inverse @ between) < 1e-12
    assert distance(fit.variance[0, 1], (C - C @ inverse @ C).trace()) < 1e-12
    assert distance(grid.to_spectrum(grid.to_elements(seen)), seen) < 1e-12


def test_both_solvers_minimise_the_stated_cost(rows):
    data, operator, noise, fit = system(rows)
    V = K + rows
    residual, base, tilt = normal(1, rows, 1, T), normal(1, V, 1, L), normal(1, V, 1, L)
    equations = solvers.Equations(
        operator, noise, fit, GRID, residual + operator.output[:, :, None], base, tilt
    )
    J = equations.forward(torch.eye(V * L, dtype=base.dtype).view(1, V * L, V, L).transpose(1, 2))[
        0
    ].mT.flatten(0, 1)
    assert distance(noise.F[:, :K] / noise.F[0, 0, 0], data.X / data.X[0, 0, 0]) < 1e-12
    slots = torch.diag(noise.slots[0]) + noise.F[0].T @ noise.F[0].conj()
    W = torch.kron(torch.diag(noise.weights[0]), torch.linalg.inv(slots).contiguous())
    precision = torch.linalg.inv(torch.block_diag(*fit.covariance()[0]))
    target = J.mH @ W @ residual.flatten() + tilt.flatten() - precision @ base.flatten()
    expected = torch.linalg.solve(J.mH @ W @ J + precision, target)

    by_gradients = solvers.by_gradients(equations, -base, torch.zeros_like(base), steps=60)[:2]
    for (x, score), limit in (solvers.by_factorising(equations), 1e-9), (by_gradients, 1e-3):
        assert distance(x.flatten(), expected) < limit
        assert distance(score.flatten(), precision @ (base.flatten() + expected)) < limit


@pytest.mark.parametrize("memory", [1, None])
def test_conjugate_gradients_solve_in_as_many_steps_as_there_are_unknowns(memory):
    torch.manual_seed(0)
    root, b = normal(3, 6, 12), normal(3, 6, 1)
    A = root @ root.mH
    scales = A.diagonal(dim1=1, dim2=2)[..., None].real
    solver = conjugate_gradients(lambda x: A @ x, b, inner_over(1), 1e-30, lambda r: r / scales, memory)
    steps, _, gains = zip(*(next(solver) for _ in range(6)), strict=True)
    assert distance(sum(steps), torch.linalg.solve(A, b)) < 1e-9
    assert distance(sum(gains), b.mH @ torch.linalg.solve(A, b)) < 1e-9


@pytest.mark.parametrize(
    ("shape", "frequencies"),
    [((8, 8), [[0.5, 2.0], [1.1, 2.2]]), ((40, 1), [[1.0, 0], [1.2, 0]]),
     ((4, 4, 8), [[0.5, 2.0, 1.0], [0.7, 2.2, 1.6]])],
)  # fmt: skip
def test_refitting_finds_two_close_waves_off_the_grid(shape, frequencies):
    torch.manual_seed(1)
    grid, frequencies = Grid(*shape), torch.tensor(frequencies, dtype=torch.float64)
    clean = plane_wave(grid, frequencies[0].numpy()) + 0.7j * plane_wave(grid, frequencies[1].numpy())
    error = 0.03 * torch.fft.fftn(grid.unfolded(normal(1, 1, 1, grid.size)), norm="ortho").flatten(3)
    seen, noise = clean + error, abs2(error).mean((2, 3))
    one = torch.ones_like(noise)
    prior, rules = WavePrior.white(one, grid, 4), Rules(one[None], one[None] / 3, 0 * one[None], one > 0, 8.0)
    for _ in range(40):
        prior = prior.refit(seen, noise, grid, rules, Tuning.untrained(noise))
    found = prior.frequencies[prior.powers > 0]
    assert torch.allclose(found[found[:, 0].argsort()], frequencies, atol=0.01)
    assert abs2(prior.denoiser(noise, grid)(seen)[0] - clean).mean() < 0.2 * noise


def test_a_third_axis_is_one_more_entry_of_the_grid():
    """Subcarriers as slices. Each has fewer pilots than elements, and all together find the paths' delays."""
    torch.manual_seed(0)
    F, slots, band = 16, 6, Grid(4, 4, 16)
    users = sum(normal(1) * plane_wave(band, x) for x in (6 * torch.rand(3, 3)).double().numpy())
    users, phases = band.to_elements(users[None, None]), normal(F, 16, slots).sgn()
    Y = users @ phases + 0.5 * normal(F, 1, slots)
    Y, X, patterns = (x.transpose(0, 1).flatten(1) for x in (Y, torch.ones_like(Y), phases))
    data, units = reduce(risnet.make_problem(Y, X, None, (4, 4), phases=patterns, noise_var=0.25))
    by_slot = {
        name: getattr(data, name)[0].unflatten(1, (F, -1)).transpose(0, 1)
        for name in ("Y", "X", "phases", "Z", "waveforms")
    }
    shared = {name: band.per_slice(x) for name, x in data._asdict().items() if x is not None}
    data = data._replace(**shared | by_slot | {"span": torch.zeros_like(by_slot["X"].mT)})

    def error(grid):
        model, state = start(data, grid)
        for index in range(20):
            state = layer(model, state, Tuning.untrained(data.noise), index)
        return distance(state.link(model) * state.channels[0] * units.H_RB * units.H_UR, users) ** 2

    assert error(band) < 0.02 and error(band.surface) > 0.3


class Offset(NamedTuple):
    """A constant at each antenna, as one more term of the noise."""

    variance: torch.Tensor

    @classmethod
    def first_guess(cls, data):
        return cls(abs2(data.Z.mean(2)).mean(1))

    def white(self, data):
        return 0.0

    def signatures(self, data, level):
        return self.variance.sqrt()[:, None, None] * torch.ones_like(data.X[:, :1])

    def refit(self, data, level, innovations, grid):
        energy = abs2(innovations.sum(3)).sum(1)
        return Offset(self.variance * (energy[:, 0] / energy[:, 1:].mean(1)).clamp(0.1, 10))


def test_a_term_of_the_noise_is_one_class_and_one_entry(monkeypatch):
    scenario = risnet.TracedScenario(M=8, K=4, T=96, ris_shape=(4, 4), inverse_noise_db=20)
    problem, truth = scenario.sample(4)
    offset = problem._replace(Y=problem.Y + 0.5 * torch.exp(1j * torch.arange(8.0) ** 2)[:, None])
    clean, ignored = (mean_db(risnet.Joint(mend=False)(x), truth)["cascade"] for x in (problem, offset))
    monkeypatch.setitem(noises.TERMS, "offset", Offset)
    assert mean_db(risnet.Joint(mend=False)(offset), truth)["cascade"] < min(clean + 2, ignored - 8)


@pytest.mark.parametrize("paths", [1, 3, 6])
def test_the_reduction_finds_the_rank_and_the_noise_beside_a_direct_path(paths):
    sizes = {"M": 32, "K": 4, "T": 120, "ris_shape": (4, 4), "phases": "random", "direct_db": 10}
    problem, truth = rician(4, **sizes, slow_clusters=paths, subpaths=1, kappa=1e12, inverse_noise_db=125)
    data, units = reduce(problem._replace(H_bar=None, noise_var=None))
    assert data.active.sum(1).tolist() == [paths] * 4 and not data.rough.any()
    clean = truth["H_RB"] @ (problem.phases * (truth["H_UR"] @ problem.X)) + truth["H_direct"] @ problem.X
    assert (data.noise * units.Y**2 / abs2(problem.Y - clean).mean((1, 2)) - 1).abs().max() < 0.05
