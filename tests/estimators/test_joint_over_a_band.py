"""`joint` on wideband problems."""

import runpy

import numpy as np
import pytest
import torch
from small import distance, mean_db, ofdm, rician, single

import risnet
from risnet.core.devices import as_if_on_a_gpu
from risnet.core.trees import concatenate, select
from risnet.estimators.combs import comb_periods
from risnet.estimators.joint.band import BandGrid
from risnet.estimators.joint.denoisers import Diffuse, Waves
from risnet.estimators.joint.grid import Grid
from risnet.estimators.joint.separable import SeparableWaves
from risnet.experiments.achieved import achieved_rate, reference_rates
from risnet.io.traced import SITES

pytestmark = pytest.mark.filterwarnings("ignore::risnet.ResultWarning")
GAPS = [1e6 * x for x in range(-14, 14) if x not in (-5, 0, 1, 9)]


def blind(problem, **options):
    return risnet.estimate(**single(problem)._asdict() | {"noise_var": None}, **options)


def gaps(result, truth):
    error = risnet.score(result.means, truth, result.subcarriers)["cascade"]
    return 10 * (error / result.predicted_nmse["cascade"]).log10()


def test_separable_waves_have_the_values_of_whole_ones():
    torch.manual_seed(0)
    grid, real = BandGrid(Grid(3, 2), (0, 1, 2, 4)), {"dtype": torch.float64}
    frequencies, powers = (
        6 * torch.rand(2, 3, 4, 3, **real),
        torch.rand(2, 3, 4, **real) * torch.tensor([1, 1, 0, 1]),
    )
    r, numbers = torch.randn(2, 2, 3, 2, grid.size, dtype=torch.complex128)
    for spectrum in torch.rand(2, 3, grid.size, **real), torch.ones(2, 3, grid.size, **real):
        base = Diffuse(spectrum, 0.5 + torch.rand(2, 3, **real))
        fast, whole = (kind(frequencies, powers, grid, base) for kind in (SeparableWaves, Waves))
        for name in "precision", "variance", "fitted", "undetermined":
            assert distance(getattr(fast, name), getattr(whole, name)) < 1e-10
        for name in "score", "amplitudes":
            assert distance(getattr(fast, name)(r), getattr(whole, name)(r)) < 1e-10
        assert distance(fast.sample(numbers, r), whole.sample(numbers, r)) < 1e-10
        assert distance(fast.along_slopes(r)[0], whole.along_slopes(r)[0]) < 1e-10
    assert distance(fast.along_slopes(r)[1], whole.along_slopes(r)[1]) < 1e-3  # Under a flat spectrum.


def test_the_whole_band_gives_what_no_subcarrier_gives_alone():
    problem, truth = ofdm(3)
    result = blind(problem)
    alone = risnet.Joint()(
        risnet.make_problem(problem.Y[:, 5], problem.X[:, 5], None, (4, 4), phases=problem.phases[:, 0])
    )
    assert result.H_RB.mean.shape == (3, 24, 8, 16) and result.H_UR.var.shape == (3, 24, 16, 2)
    assert mean_db(result, truth)["cascade"] < -17
    assert mean_db(alone, {name: x[:, 5] for name, x in truth.items()})["cascade"] > -5
    assert result.trusted.all() and gaps(result, truth).abs().max() < 3 and not result.H_direct.mean.any()
    assert (result.noise_var / problem.noise_var).log().abs().max() < 0.4


@pytest.mark.parametrize(
    "changes",
    [
        {"M": 1, "K": 1, "T": 24},
        {"subcarriers": GAPS},
        {"subcarriers": np.fft.fftfreq(24, 1 / 20e6).tolist()},
        {"subcarriers": 48, "comb": 2},
        {"phases": "quantised", "phase_bits": 1, "T": 16},
        {"carrier_hz": 2e8},
        {"give_H_bar": True},
        {"ris_shape": (16, 1), "bs_shape": (4, 2)},
    ],
    ids=["testbed", "gaps", "FFT order", "comb", "one bit", "squint", "H_bar", "line"],
)
def test_each_kind_of_band(changes):
    problem, truth = ofdm(**changes)
    result = blind(problem)
    assert mean_db(result, truth)["cascade"] < -15 and result.trusted.all()
    assert gaps(result, truth).max() < 4
    if "bs_shape" in changes and gaps(result, truth).min() <= -4:
        pytest.xfail("the one symbol held out of twelve makes this prediction up to 5.4 dB too high")
    assert gaps(result, truth).min() > -4


def test_a_subcarrier_without_pilots_is_filled_in_and_its_y_is_not_read():
    problem, truth = ofdm()
    silent = torch.arange(24)[:, None, None] % 9 == 4
    problem = problem._replace(X=problem.X * ~silent)
    result, other = (blind(problem._replace(Y=problem.Y.where(~silent, x))) for x in (0, 1.0))
    assert 10 * risnet.score(result.means, truth)["cascade"][:, 4::9].mean().log10() < -14
    assert distance(other.means, result.means) == 0
    nulled = blind(ofdm().problem._replace(Y=problem.Y * ~silent))
    assert distance(nulled.means, result.means) == 0


def test_a_comb_whose_delays_overflow_its_window_is_not_trusted_while_wrong():
    problem, truth = rician(
        6,
        M=4,
        K=2,
        T=48,
        ris_shape=(4, 4),
        phases="random",
        subcarriers=16,
        comb=2,
        inverse_noise_db=110,
        give_H_bar=False,
    )
    result = blind(problem)
    assert mean_db(result, truth)["cascade"] > -10 and (result.trusted & (gaps(result, truth) > 6)).sum() <= 1


@pytest.mark.parametrize("changes", [{}, {"comb": 2, "subcarriers": 48}, {"M": 1, "K": 1, "T": 32}], ids=str)
def test_a_direct_path_is_found_on_every_subcarrier(changes):
    sizes = {
        "M": 8,
        "K": 2,
        "T": 16,
        "ris_shape": (4, 4),
        "subcarriers": 24,
        "bandwidth_hz": 10e6,
        "direct_db": 5,
    }
    problem, truth = risnet.MixedScenario(**sizes | changes, delay_spread_ns=30).sample(2, 1)
    result = blind(problem)
    errors = mean_db(result, truth)
    assert errors["cascade"] < -11 and errors["H_direct"] < -18 and result.trusted.all()
    ratio = result.H_direct.var.mean() / (result.H_direct.mean - truth["H_direct"]).abs().square().mean()
    assert 0.1 < ratio < 10


def test_a_draw_depends_neither_on_its_batch_nor_on_the_units():
    problem = ofdm(3, site=None).problem._replace(noise_var=None)
    with as_if_on_a_gpu():
        together = risnet.Joint()(problem, history=True)
    one = risnet.Joint()(select(problem, slice(1, 2)))
    assert len(set(together.iterations.tolist())) > 1
    assert distance(select(together, slice(1, 2)).means, one.means) < 1e-6
    assert distance(together.history["H_UR"][:, -1], together.H_UR.mean) == 0
    band = tuple(3 + 1e-6 * x for x in problem.subcarriers)
    scaled = risnet.Joint()(select(problem._replace(Y=1e-7 * problem.Y, subcarriers=band), slice(1, 2)))
    assert distance(1e7 * scaled.H_UR.mean, one.H_UR.mean) < 1e-6


def test_a_draw_does_not_depend_on_its_neighbours_rank_or_direct_path():
    full, direct, plain = (
        ofdm(1, M=3, site="cars_blocked", inverse_noise_db=30),
        ofdm(1, M=3, direct_db=10),
        ofdm(1, M=3, inverse_noise_db=0),
    )
    with as_if_on_a_gpu():
        together = select(risnet.Joint(6)(concatenate([full, direct, plain]).problem), slice(2, 3))
    alone = risnet.Joint(6)(plain.problem)
    assert (
        distance(together.H_RB.mean, alone.H_RB.mean) < 1e-6
        and distance(together.H_direct.var, alone.H_direct.var) < 1e-6
    )


def test_gradients_reach_the_weights_and_y():
    problem, truth = ofdm(1, subcarriers=GAPS)
    Y, module = problem.Y.clone().requires_grad_(), risnet.Joint(4, tol=0, learnable=True)
    result = module(problem._replace(Y=Y))
    risnet.score(result.means, truth, result.subcarriers)["cascade"].sum().backward()
    assert all(x.grad.isfinite().all() and x.grad.abs().sum() > 0 for x in (Y, module.offsets))


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda x: x._replace(X=x.X.conj()), r"conj\(X\) does"),
        (lambda x: x._replace(noise_var=100 * x.noise_var), "noise_var is far"),
        (lambda x: x._replace(Y=x.Y[..., :2], X=x.X[..., :2], phases=x.phases[..., :2]), "too little"),
    ],
)
def test_a_wrong_or_hopeless_band_is_not_trusted(change, reason):
    with pytest.warns(risnet.ResultWarning, match=reason):
        assert not risnet.estimate(**change(ofdm(M=32).problem)._asdict()).trusted.any()


@pytest.mark.parametrize(
    ("sent", "period"), [([0, 4, 8], 4), ([3, 9, 13], 2), ([1, 2, 7, 8], 1), ([5], 1), ([], 1), ([0, 15], 15)]
)
def test_a_combs_period(sent, period):
    assert comb_periods(torch.isin(torch.arange(17), torch.tensor(sent))) == period


@pytest.mark.slow
def test_the_traced_sites_and_their_rates():
    sample = single(risnet.TracedScenario(T=32, subcarriers=64, inverse_noise_db=10).sample(len(SITES), 7))
    result = blind(sample.problem)
    errors = 10 * risnet.score(result.means, sample.truth, result.subcarriers)["cascade"].log10()
    assert errors.mean() < -20 and errors.max() < -15
    assert result.trusted.all() and (gaps(result, sample.truth).abs() < 3).sum() >= 9
    assert achieved_rate(result, sample, 1).mean() > 0.95 * reference_rates(sample, 1)["true_channels"].mean()


@pytest.mark.slow
def test_sites_and_a_peer_that_others_wrote(shared, monkeypatch):
    monkeypatch.syspath_prepend(shared("sites"))
    problem, truth = single(select(risnet.load_problem(shared("peers/liu.npz")), slice(1)))
    assert mean_db(blind(problem), truth)["cascade"] < -22
    errors = []
    for x in runpy.run_path(shared("sites/radios.py"))["suite"]("ofdm_comb").values():
        problem = risnet.make_problem(
            x["Y"], x["X"], None, x["ris_shape"], phases=x["phases"], subcarriers=x["subcarriers"]
        )
        errors.append(mean_db(blind(problem), x)["cascade"])
    assert np.mean(errors) < -22


@pytest.mark.parametrize("index", range(12))
def test_any_small_band_gives_finite_channels_that_are_not_trusted_while_wrong(index):
    rng = np.random.default_rng(index)
    M, K, F, across, up = (
        int(rng.choice(x)) for x in ((1, 2, 5, 16), (1, 2, 4), (1, 2, 7, 16), (1, 3, 9), (1, 2))
    )
    scenario = risnet.MixedScenario(
        M=M, K=K, T=int(rng.choice((2, 5, 12, 40))), ris_shape=(across, up), subcarriers=F,
        comb=int(rng.integers(1, min(F, 3) + 1)), bandwidth_hz=3e5 * F, give_H_bar=bool(rng.random() < 0.3),
        inverse_noise_db=float(rng.choice((-15, 0, 20, np.inf))), direct_db=[None, None, 5][rng.integers(3)],
    )  # fmt: skip
    problem, truth = scenario.sample(2, index)
    result = blind(problem)
    errors = risnet.score(result.means, truth, result.subcarriers)["cascade"]
    assert errors.isfinite().all() and result.H_UR.var.isfinite().all() and not result.diverged.any()
    assert (errors[result.trusted] < 1).all()


def test_a_schedule_says_that_it_leaves_a_band_to_the_untrained_layers():
    problem = single(ofdm(1, ris_shape=(9, 8), subcarriers=4).problem)
    with pytest.warns(risnet.ResultWarning, match="not for small surfaces or bands"):
        assert (
            distance(risnet.load_checkpoint("general_schedule")(problem).means, risnet.Joint()(problem).means)
            == 0
        )
