import itertools
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
from small import RICIAN_OPTIONS, distance, rician

import risnet
from risnet.control.search import configuration
from risnet.core.sampling import complex_normal
from risnet.core.trees import leaves, map_tensors, move
from risnet.experiments.achieved import achieved_rate, reference_rates
from risnet.io.downlink import downlink


def channels(draws=4, M=3, K=3, L=8, direct=1.0, noise_var=2.0):
    rng = np.random.default_rng(0)
    shapes = {"H_RB": (M, L), "H_UR": (L, K), "H_direct": (M, K)}
    drawn = {name: complex_normal(rng, draws, *shape) for name, shape in shapes.items()}
    return drawn | {"H_direct": direct * drawn["H_direct"], "noise_var": noise_var}


def rate_of(given, theta, precoder, **more):
    return risnet.sum_rate(theta=theta, precoder=precoder, **given, **more)


def test_the_sum_rate_follows_its_definition_and_has_the_right_gradient():
    given, rng = channels(1), np.random.default_rng(1)
    theta, W = np.exp(2j * np.pi * rng.random(8)), complex_normal(rng, 3, 3)
    H = given["H_direct"][0] + given["H_RB"][0] @ np.diag(theta) @ given["H_UR"][0]
    expected = 0
    for k, weight in enumerate([1, 2, 0.5]):
        powers = np.abs(H[:, k] @ W) ** 2
        expected += weight * np.log2(1 + powers[k] / (powers.sum() - powers[k] + 2))
    assert float(rate_of(given, theta, W, weights=[1, 2, 0.5])) == pytest.approx(expected)
    inputs = [torch.tensor(x, requires_grad=True) for x in (given["H_RB"], given["H_UR"], theta, W)]
    assert torch.autograd.gradcheck(lambda *x: risnet.sum_rate(*x, 2.0), inputs)
    with pytest.raises(risnet.InputError, match=r"theta \(L\)"):
        rate_of(given, theta[1:], W)


@pytest.mark.parametrize(("direct", "noise_var"), [(0, 1.0), (3, 1e-6), (0.5, 1e5)])
def test_one_user_and_one_antenna_reach_the_closed_form(direct, noise_var):
    given = channels(M=1, K=1, L=40, direct=direct, noise_var=noise_var)
    gain = np.abs(given["H_direct"][:, 0, 0]) + np.abs(given["H_RB"][:, 0] * given["H_UR"][:, :, 0]).sum(1)
    expected = np.log2(1 + 5 * gain**2 / noise_var)
    assert risnet.configure(given, 5).sum_rate.numpy() == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("bits", [None, 1, 3])
def test_a_configuration_is_feasible_and_has_the_rate_that_it_reports(bits):
    given, weights = channels(), [1, 3, 2]
    theta, W, rate, guarded = risnet.configure(given, 7, bits=bits, weights=weights)
    assert (
        distance(theta.abs(), torch.ones(4, 8)) < 1e-12 and distance(W.norm(dim=(1, 2)) ** 2, [7] * 4) < 1e-12
    )
    assert distance(rate, rate_of(given, theta, W, weights=weights)) < 1e-12 and torch.equal(rate, guarded)
    assert bits is None or distance(theta ** (2**bits), torch.ones(4, 8)) < 1e-12


@pytest.mark.parametrize("noise_var", [1e-3, 2.0, 300.0])
def test_no_small_change_raises_the_rate(noise_var):
    given = channels(noise_var=noise_var)
    theta, W, rate, _ = risnet.configure(given)
    angles, W = theta.angle().requires_grad_(), W.requires_grad_()
    optimiser = torch.optim.LBFGS([angles, W], max_iter=60, line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        value = -rate_of(given, torch.exp(1j * angles), W / W.norm(dim=(1, 2), keepdim=True)).sum()
        value.backward()
        return value

    optimiser.step(loss)
    assert -loss() < 1.002 * rate.sum()


def test_one_bit_phases_come_within_a_percent_of_trying_them_all():
    given = channels(3, M=2, K=2, L=7)
    patterns = torch.tensor(list(itertools.product((1.0, -1.0), repeat=7)))
    link = map_tensors(lambda x: x.repeat_interleave(128, 0), downlink(given)[0])
    best = configuration(link, 1, theta=patterns.repeat(3, 1)).sum_rate.view(3, 128).amax(1)
    assert 0.99 < risnet.configure(given, bits=1).sum_rate.mean() / best.mean() < 1.0001


def test_weights_favour_a_user_and_a_user_without_weight_gets_no_power():
    given, only_last = channels(noise_var=30.0), [0, 0, 1]
    plain, favoured = risnet.configure(given), risnet.configure(given, weights=only_last)
    assert favoured.precoder[:, :, :2].abs().square().sum((1, 2)).max() < 1e-3
    assert favoured.sum_rate.mean() > 1.2 * rate_of(given, *plain[:2], weights=only_last).mean()


def test_the_rate_depends_neither_on_the_units_nor_on_the_batch():
    given = channels()
    tiny = {
        "H_RB": given["H_RB"] * 1e-14,
        "H_UR": given["H_UR"] * 1e-9,
        "H_direct": given["H_direct"] * 1e-23,
    }
    tiny = {name: x.astype(np.complex64) for name, x in tiny.items()}
    expected, scaled = risnet.configure(given), risnet.configure(tiny, 1e3, noise_var=2e-43)
    assert distance(scaled.sum_rate, expected.sum_rate) < 1e-3 and scaled.precoder.dtype == torch.complex64
    alone = risnet.configure({name: x[2] if np.ndim(x) else x for name, x in given.items()})
    assert alone.theta.shape == (8,) and distance(alone.sum_rate, expected.sum_rate[2]) < 1e-3


def test_users_without_a_channel_and_a_link_of_nothing_stay_finite():
    given = channels(2, direct=0)
    given["H_UR"][0, :, 1], given["H_RB"][1] = 0, 0
    found = risnet.configure(given)
    assert all(x.isfinite().all() for x in found) and found.sum_rate[0] > 1 and found.sum_rate[1] == 0


def test_known_errors_are_allowed_for():
    given, rng = channels(48, M=4, K=4, L=12, direct=0, noise_var=0.05), np.random.default_rng(1)
    variance = np.broadcast_to([0.3, 0.3, 1e-4, 1e-4], given["H_UR"].shape)
    true = given | {"H_UR": given["H_UR"] + variance**0.5 * complex_normal(rng, *variance.shape)}
    careful, trusting = (risnet.configure(x) for x in (given | {"H_UR_var": variance}, given))
    achieved = rate_of(true, *careful[:2]).mean()
    assert achieved > 1.03 * rate_of(true, *trusting[:2]).mean()
    assert abs(careful.guarded_rate.mean() / achieved - 1) < 0.06 < careful.sum_rate.mean() / achieved - 1


def test_it_never_reads_a_value_or_leaves_the_device():
    found = configuration(move(downlink(channels(L=2))[0], "meta"), 1, bits=1)
    assert all(x.is_meta for x in leaves(found))


def test_an_estimate_from_pilots_alone_keeps_most_of_the_rate():
    sample = rician(T=60, phases="random", give_H_bar=False, direct_db=0)
    references = reference_rates(sample, 1)
    rate = achieved_rate(risnet.Joint()(sample.problem), sample, 1).mean()
    assert (
        references["random_phases"].mean() < 0.9 * rate
        and 0.9 < rate / references["true_channels"].mean() < 1
    )


def test_the_peers_rate_is_beaten(shared):
    given = np.load(shared("peers/guo_rate.npz"))
    assert risnet.configure(given, 1).sum_rate.mean() > 1.01 * given["peer_sum_rate"].mean()


@pytest.mark.parametrize("estimator", ["joint", "structured", "lmmse"])
@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_the_commands_go_from_pilots_to_a_rate_with_the_direct_path_that_was_given(
    command, estimator, suffix
):
    problem, truth = rician(2, T=60, phases="random", direct_db=10, inverse_noise_db=110)
    np.savez("p.npz", **problem._asdict(), H_direct=truth["H_direct"])
    command("estimate", "input=p.npz", f"output=r.{suffix}", f"estimator={estimator}")
    text = command("configure", f"input=r.{suffix}", "power=2", "bits=2", "noise_var=1e-9")
    assert "with a direct path" in text and "Ignored" not in text
    assert ("counted as interference" in text) == (estimator != "lmmse")
    stored = (np.load if suffix == "npz" else scipy.io.loadmat)(f"r_configuration.{suffix}")
    theta, W = (np.moveaxis(stored[key], -(suffix == "mat"), 0) for key in ("theta", "precoder"))
    achieved = rate_of(truth, theta, W, noise_var=1e-9)
    assert (
        distance(stored["sum_rate"].ravel(), achieved) < 0.03 and f"{stored['sum_rate'].mean():.4g}" in text
    )


def test_a_problem_file_is_configured_from_its_true_channels(command):
    command("simulate", *RICIAN_OPTIONS, "scenario.direct_db=5", "draws=2", "output=p.npz")
    command("configure", "input=p.npz", "output=c.npz")
    expected = reference_rates(risnet.load_problem("p.npz"), 1)["true_channels"]
    assert distance(np.load("c.npz")["sum_rate"], expected) < 1e-9


@pytest.mark.parametrize(
    ("change", "option", "message"),
    [
        ({"H_UR": None}, "", "missing H_UR"),
        ({"noise_var": None}, "", "missing noise_var"),
        ({"noise_var": 0}, "", "every rate is infinite"),
        ({"H_direct": np.ones((4, 3, 2))}, "", "clashing shapes"),
        ({"H_RB": np.full((3, 8), np.nan)}, "", "H_RB holds NaN"),
        ({"H_UR_var": -np.ones((8, 3))}, "", "H_UR_var is negative"),
        ({}, "noise_var=-90", "not decibels"),
        ({}, "noise_var=loud", "noise_var must be a numeric"),
        ({}, "power=0", "power must be"),
        ({}, "bits=0", "bits must be"),
        ({}, "weights=[1,2]", "weights must be 3 numbers"),
        ({}, "weights=[0,0,0]", "not all 0"),
        ({}, "output=h.npz", "is the input"),
    ],
)
def test_bad_input(refusal, tmp_path, change, option, message):
    np.savez("h.npz", **{key: x for key, x in (channels() | change).items() if x is not None})
    assert message in refusal("configure", "input=h.npz", *option.split())
    assert [path.name for path in tmp_path.iterdir()] == ["h.npz"]


def test_the_variances_are_scaled_to_the_cascades_predicted_error():
    """The two channels' errors partly cancel in the cascade. A prediction of 1 voids the variances."""
    given = {name: x for name, x in channels().items() if name != "H_direct"}

    def rate(share, **predicted):
        variances = {f"{name}_var": share * np.abs(given[name]) ** 2 for name in ("H_RB", "H_UR")}
        return risnet.configure(given | variances | predicted).guarded_rate

    implied = 1 - 1 / 1.2**2
    assert (rate(0) > rate(0.2) + 1).all() and distance(rate(0.2), rate(0.2 / implied)) > 0.01
    assert distance(rate(0.2, predicted_nmse_cascade=1e-6), rate(0)) < 1e-3
    assert distance(rate(0.2, predicted_nmse_cascade=1), rate(0.2 / implied)) < 1e-3


def test_a_column_of_weights_weighs_the_users_and_not_the_draws():
    given, weights = channels(3), np.array([4.0, 1, 1])
    found = risnet.configure(given, weights=weights[:, None])
    assert distance(rate_of(given, *found[:2], weights=weights[:, None]), found.sum_rate) < 1e-9


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"theta": np.linspace(0, 6, 8)}, "like angles"),
        ({"noise_var": -95}, "not decibels"),
        ({"H_direct": np.ones(3)}, "H_direct"),
        ({"H_direct": np.ones((3, 1))}, "H_direct"),
        ({"weights": np.ones((4, 1))}, "weights"),
    ],
)
def test_the_sum_rate_refuses_what_would_give_a_plausible_wrong_rate(change, message):
    with pytest.raises(risnet.InputError, match=message):
        risnet.sum_rate(**channels() | {"theta": np.ones(8), "precoder": np.eye(3)} | change)


def test_an_snr_beyond_double_precision_is_refused_and_one_short_of_it_is_solved():
    with pytest.raises(risnet.InputError, match="SNR of 3"):
        risnet.configure(channels(noise_var=1e-30))
    given = channels(M=2, noise_var=1e-12)
    found = risnet.configure(given)
    assert distance(rate_of(given, *found[:2]), found.sum_rate) < 1e-6


@pytest.mark.filterwarnings("ignore::risnet.ResultWarning")
def test_a_noise_below_the_layers_floor_is_passed_on_as_it_was_given():
    problem = move(rician(2, T=60, phases="random", inverse_noise_db=200).problem, dtype=torch.complex64)
    tracked = risnet.Tracker((2, 3)).update(problem.Y, problem.X, problem.phases, noise_var=1e-20)
    assert all(distance(x.noise_var, problem.noise_var) < 1e-6 for x in (risnet.Joint(3)(problem), tracked))


def test_a_direct_path_that_is_named_is_used_before_the_true_one(command):
    given = channels()
    np.savez("p.npz", **given, true_H_direct=9 * given["H_direct"], mine=given["H_direct"])
    command("configure", "input=p.npz", "names.H_direct=mine", "output=c.npz")
    assert distance(np.load("c.npz")["sum_rate"], risnet.configure(given).sum_rate) < 1e-9


def test_a_scenario_that_does_not_tell_its_noise_has_rates(command):
    sizes = ["scenario.M=4", "scenario.K=2", "scenario.T=12", "scenario.ris_shape=[2,2]"]
    command("sweep", "scenario=mixed", *sizes, "estimators=[lmmse]", "values=[15]", "draws=1", "rate.power=1")
    assert "true_channels" in Path("outputs/sweep/rates.csv").read_text()


def test_theta_may_be_a_column_or_a_diagonal_matrix():
    (H, U), theta = rician(6).truth.values(), torch.randn(6, 6, dtype=torch.complex128).sgn()
    precoder, rate = torch.ones(6, 12, 5), lambda *x: risnet.sum_rate(*x, 1e-10)
    expected = rate(H, U, theta, precoder)
    for form in torch.diag_embed, lambda x: x[..., None]:
        assert distance(rate(H, U, form(theta), precoder), expected) == 0
        assert rate(H[0], U[0], form(theta[0]), precoder[0]) == pytest.approx(float(expected[0]))
    assert rate(H, U, torch.eye(6), precoder)[2] == pytest.approx(
        float(rate(H[2], U[2], torch.eye(6)[2], precoder[2]))
    )
    over_band = (
        risnet.sum_rate(H, U, x, precoder, 1e-10, subcarriers=range(6)) for x in (theta[0], theta[0].diag())
    )
    assert torch.equal(*over_band)
    with pytest.warns(risnet.ResultWarning, match="read as diag"):
        assert rate(H[0], U[0], torch.eye(6), precoder[0]).ndim == 0
