"""What makes `joint` fast changes no product, and costs little accuracy."""

import pytest
import torch
from scipy.linalg import hadamard
from small import distance, mean_db, rician, single

import risnet
from risnet.core import products
from risnet.core.power import energy
from risnet.estimators.joint import iteration, measurement, solvers, weak_paths
from risnet.estimators.joint.grid import Grid
from risnet.estimators.joint.measurement import Operator
from risnet.estimators.joint.noise import Covariance
from risnet.estimators.joint.patterns import Patterns
from risnet.estimators.joint.reduction import reduce
from risnet.estimators.joint.state import start

pytestmark = pytest.mark.filterwarnings("ignore::risnet.ResultWarning")
SPARSE = risnet.RicianScenario(
    M=32, K=8, T=512, ris_shape=(16, 16), inverse_noise_db=82, phases="random", slow_clusters=2,
    spread_deg=2, kappa=300, give_H_bar=False,
)  # fmt: skip


def normal(*shape, dtype=torch.complex128):
    return torch.randn(*shape, dtype=dtype, generator=torch.Generator().manual_seed(sum(shape)))


@pytest.mark.parametrize("onednn", [False, True])
@pytest.mark.parametrize("draws", [1, 3])
@pytest.mark.parametrize("kind", [torch.complex64, torch.float32])
def test_each_route_gives_the_product_and_its_adjoint(monkeypatch, onednn, draws, kind):
    calls, linear = [], products._LINEAR
    monkeypatch.setattr(products, "_LARGE", 0)
    monkeypatch.setattr(products, "_LINEAR", lambda *x: calls.append(1) or linear(*x))
    monkeypatch.setattr(torch.backends.mkldnn, "enabled", onednn)
    matrix, (x, y) = normal(draws, 7, 9, dtype=kind), (single(normal(3, 4, n)).conj() for n in (7, 9))
    assert distance(products.times(x, matrix), x @ matrix.to(x.dtype)) < 1e-6
    assert distance(products.times_adjoint(y, matrix), y @ matrix.to(x.dtype).mH) < 1e-6
    assert bool(calls) == (onednn and linear is not None)
    assert products.times(x.clone().requires_grad_(), matrix).requires_grad


ORDERS = {
    "held": torch.arange(24) // 4,
    "repeated": torch.arange(24) % 6,
    "irregular": torch.arange(24) ** 2 % 11,
}


@pytest.mark.parametrize("draws", [1, 2])
@pytest.mark.parametrize("one_bit", [False, True])
@pytest.mark.parametrize("order", ORDERS)
def test_recurring_and_real_patterns_are_found(order, one_bit, draws):
    angles = normal(draws, 40, 11).angle()
    phases = single(torch.exp(1j * (torch.pi * (angles > 0).double() if one_bit else angles)))[
        ..., ORDERS[order]
    ]
    patterns, (x, y) = Patterns.of(phases, search=True), (single(normal(2, 3, n)) for n in (40, 24))
    assert patterns.columns.shape[2] == 6 and patterns.columns.is_complex() != one_bit
    assert distance(patterns.applied(x), x @ phases) < 1e-6
    assert distance(patterns.adjoint(y), y @ phases.mH) < 1e-6
    assert distance(patterns.distinct(phases[:1])[0], patterns.columns[0]) < 1e-6


def dft(n):
    return torch.fft.fft(torch.eye(n, dtype=torch.float64))


CODEBOOKS = {
    "DFT": lambda: dft(1024),
    "part of a DFT": lambda: dft(1024)[:, torch.randperm(1024)[:900]],
    "oversampled DFT": lambda: dft(2048)[:1024],
    "planar DFT": lambda: torch.kron(dft(40).contiguous(), dft(24).contiguous()),
    "Hadamard": lambda: torch.tensor(hadamard(1024)).to(torch.complex128),
}


@pytest.mark.parametrize("codebook", CODEBOOKS)
def test_codebooks_get_a_fast_transform_unless_one_entry_is_off(codebook):
    torch.manual_seed(0)
    phases = single(CODEBOOKS[codebook]()[None].repeat_interleave(2, 2))
    patterns, (x, y) = Patterns.of(phases, search=True), (single(normal(2, 3, n)) for n in phases.shape[1:])
    assert patterns.transform is not None
    assert distance(patterns.applied(x), x @ phases) < 1e-5
    assert distance(patterns.adjoint(y), y @ phases.mH) < 1e-5
    phases[0, 100, 6:8] *= 1.001
    assert Patterns.of(phases, search=True).transform is None


def test_a_small_codebook_is_multiplied_out():
    assert Patterns.of(dft(256)[None], search=True).transform is None


def test_beams_without_a_path_are_left_out_of_the_link(monkeypatch):
    problem, truth = single(SPARSE.sample(3, seed=5))
    error = mean_db(risnet.Joint()(problem), truth)["cascade"]
    monkeypatch.setattr(weak_paths, "_DEVIATIONS", -torch.inf)
    assert error < mean_db(risnet.Joint()(problem), truth)["cascade"] - 0.05


def test_patterns_that_nearly_recur_or_need_a_gradient_are_kept_apart():
    phases = normal(1, 40, 6).sgn().repeat(1, 1, 4)
    assert Patterns.of(phases.clone().requires_grad_(), search=True).numbers is None
    phases[0, 3, 7] += 1e-9
    assert Patterns.of(phases, search=True).numbers is None


@pytest.mark.parametrize(("few", "rounds"), [(0, False), (40, False), (40, True)])
def test_a_weak_row_sees_only_its_own_change_and_is_still_solved_for(monkeypatch, few, rounds):
    monkeypatch.setattr(measurement, "_FEW_CASCADES", few)
    data = reduce(rician(2, M=4, K=2, T=40, phases="random", rounds=rounds).problem)[0]
    strong, grid = torch.tensor([[True, True], [True, False]]), Grid(2, 3)
    mean, change, residual = normal(2, 6, 6), normal(2, 6, 2, 6), normal(2, 4, 2, 40)
    whole, operator = Operator(data, mean), Operator(data, mean, Patterns.of(data.phases, True), strong)
    coupled = measurement.padded(strong, 4)[..., None, None]
    expected = whole.jacobian(change).where(coupled, whole.of_rows(change[:, 2:]))
    assert distance(operator.jacobian(change), expected) < 1e-12
    assert distance(operator.jacobian(change[:, :4]), expected[:, :2]) < 1e-12
    inner = (residual.conj() * expected).sum()
    assert distance((operator.adjoint(residual).conj() * change).sum(), inner) < 1e-12

    state, zero = start(data, grid)[1], torch.zeros_like(change)
    noise = Covariance(data, state.noise, torch.ones_like(data.Z.real), data.heard)
    prior = state.prior.denoiser(torch.full_like(state.extrinsic_var, 0.02), grid)
    measured = residual + torch.stack((operator.output, 0 * operator.output), 2)
    equations = solvers.Equations(operator, noise, prior, grid, measured, zero, zero)
    x = score = zero
    for _ in range(60):
        x, score, left = solvers.by_gradients(equations, x, score, 8)
    assert distance(left, residual - equations.forward(x)) < 1e-9
    assert distance(equations.backward(left), score) < 1e-2


@pytest.mark.parametrize("dim", [0, 1, 2, -1, -2])
@pytest.mark.parametrize("view", [torch.clone, torch.conj, torch.real, lambda x: x.mT[:, ::2]])
def test_an_energy_is_the_sum_of_the_squares_for_any_view(view, dim):
    x = view(torch.randn(1, 3, 4, dtype=torch.complex128, generator=torch.Generator().manual_seed(0)))
    assert distance(energy(x, dim), x.abs().square().sum(dim)) < 1e-12


def test_frugal_layers_halve_the_products_and_keep_the_error(monkeypatch):
    (problem, truth), rows, applied = single(SPARSE.sample(3, seed=5)), [], Patterns.applied
    monkeypatch.setattr(
        Patterns, "applied", lambda self, x: rows.append(x[..., 0].numel()) or applied(self, x)
    )
    monkeypatch.setattr(measurement, "_FEW_CASCADES", 1000)

    def run(**options):
        rows.clear()
        with torch.no_grad():
            result = risnet.Joint(**options)(problem)
        return result, mean_db(result, truth)["cascade"], sum(rows)

    (result, error, work), alone = run(), run(chunk=1)[0]
    assert torch.equal(alone.iterations, result.iterations) and distance(alone.means, result.means) < 1e-2
    monkeypatch.setattr(iteration, "_ROUGH_LAYERS", 0)
    assert work < 0.9 * run()[2]
    monkeypatch.setattr(iteration, "_COSTLY", torch.inf)
    _, whole_error, whole_work = run()
    assert work < whole_work / 2 and error < whole_error + 0.3


def test_a_response_is_found_under_rounds_that_all_draws_share():
    scenario = risnet.TracedScenario(M=8, K=2, T=256, ris_shape=(4, 4), rounds=True, amplitude_dip=0.6)
    first = scenario.sample(1).problem
    design = risnet.core.problem.Design(first.X[0].numpy(), first.phases[0].numpy())
    problem, truth = single(scenario.sample(2, design=design))
    result = risnet.Joint()(problem)
    assert len(problem.phases) == 1 and result.faults.element_response.any(1).all()
    assert mean_db(result, truth)["cascade"] < mean_db(risnet.Joint(mend=False)(problem), truth)["cascade"]


def test_an_estimate_made_without_gradients_can_feed_a_network():
    problem, weight = rician(1, T=40, phases="random").problem, torch.ones((), requires_grad=True)
    with torch.no_grad():
        result = risnet.Joint(3)(problem)
    (weight * result.H_UR.mean).abs().sum().backward()
    assert weight.grad > 0
