"""`joint` finds a radio's faults, mends them, and says what it found."""

import functools
import warnings
from dataclasses import replace

import numpy as np
import pytest
import scipy.io
import torch
from small import distance, mean_db, ofdm, single

import risnet
from risnet.channels.radio import Radio
from risnet.channels.seeds import Seed
from risnet.core.devices import as_if_on_a_gpu
from risnet.core.faults import responded
from risnet.core.power import abs2
from risnet.core.reasons import Reason
from risnet.core.trees import concatenate, select

pytestmark = pytest.mark.filterwarnings("ignore::risnet.ResultWarning")
SOUND = risnet.TracedScenario(M=16, K=3, T=120, ris_shape=(4, 4), inverse_noise_db=20)
SEEDS = [Seed(0, "test", draw) for draw in range(3)]
UNEVEN = {"state_error_deg": 25, "phases": "quantised"}
# By the field of `Faults` that reports it.
FAULTS = {
    "frequency_offsets": {"offset_turns": 1},
    "phase_track": {"phase_noise_deg": 3},
    "interferers": {"interference_db": 0},
    "dc_offset": {"dc_offset_db": -10},
    "bursts": {"burst_share": 0.04},
    "lost_slots": {"lost_share": 0.1},
    "element_response": UNEVEN,
}


def blind(problem, **options):
    return risnet.estimate(
        **single(problem)._asdict() | {"noise_var": None}, estimator=risnet.Joint(**options)
    )


@functools.cache
def mended(name):
    scenario = replace(SOUND, **FAULTS.get(name, {}))
    problem, truth = scenario.sample(3)
    return scenario, problem, truth, blind(problem)


def gaps(result, truth):
    errors = risnet.score(result.means, truth, result.subcarriers)["cascade"]
    return 10 * (errors / result.predicted_nmse["cascade"]).log10()


def test_a_sound_radio_has_no_faults_and_gives_the_same_without_mending():
    _, problem, _, result = mended("none")
    assert not any(x.any() for x in result.faults.found().values())
    assert distance(blind(problem, mend=False).means, result.means) == 0


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_is_found_and_mended_and_never_trusted_while_it_is_not(name):
    (_, problem, truth, result), sound = (
        mended(name),
        mean_db(mended("none")[3], mended("none")[2])["cascade"],
    )
    plain = blind(problem, mend=False)
    assert result.faults.found()[name].all() and not plain.faults.found()[name].any()
    assert result.trusted.all() and gaps(result, truth).max() < 4
    ours, unmended = (mean_db(x, truth)["cascade"] for x in (result, plain))
    assert ours < sound + (12 if name == "interferers" else 2) and ours < unmended - 5
    assert not (plain.trusted & (gaps(plain, truth) > 6)).any() and unmended < 1


@pytest.mark.parametrize("name", FAULTS)
def test_beside_a_fault_the_true_noise_is_accepted_and_a_wrong_one_is_named(name):
    _, problem, _, result = mended(name)
    for factor, reason in (1, ""), (0.01, Reason.NOISE.text):
        assert (
            risnet.judge(single(problem._replace(noise_var=factor * problem.noise_var)), result).reason
            == [reason] * 3
        )


def test_a_mended_fault_does_not_excuse_what_is_left_unexplained():
    _, problem, _, result = mended("lost_slots")
    halved = result._replace(
        channels=result.channels | {"H_UR": result.H_UR._replace(mean=result.H_UR.mean / 2)}
    )
    assert risnet.judge(single(problem), halved).reason == [Reason.MISFIT.text] * 3


def test_dead_elements_in_h_bar_leave_the_prediction_right():
    problem, truth = replace(SOUND, give_H_bar=True, dead_share=0.2).sample(4)
    result = blind(problem)
    assert gaps(result, truth).abs().max() < 3 and mean_db(result, truth)["H_UR"] < -15


def test_a_given_direct_path_under_a_drifting_oscillator_gets_a_warning():
    problem, truth = replace(SOUND, direct_db=10, phase_noise_deg=3).sample(1)
    with pytest.warns(risnet.ResultWarning, match="H_direct was subtracted as given"):
        risnet.estimate(**problem._asdict(), H_direct=truth["H_direct"])


def test_a_dc_offset_on_one_subcarrier_is_no_burst():
    faults = blind(replace(SOUND, M=8, K=2, T=32, subcarriers=8, dc_offset_db=0).sample(2).problem).faults
    assert faults.dc_offset.any(2).tolist() == [[f == 4 for f in range(8)]] * 2 and not faults.bursts.any()


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["algorithm1", "structured"])
def test_under_constant_phases_dead_antennas_cost_about_what_their_absence_does(estimator):
    (Y, X, H_bar, shape, *_), truth = risnet.RicianScenario(M=40, K=4, T=48).sample(2)
    dead = Y.masked_fill(torch.arange(40)[:, None] < 4, torch.nan)
    errors = [
        10
        * risnet.score(risnet.estimate(Y, X, H, shape, estimator=estimator).means, {"H_UR": truth["H_UR"]})[
            "H_UR"
        ].log10()
        for Y, H in ((dead, H_bar), (Y[:, 4:], H_bar[:, 4:]))
    ]
    assert (errors[0] < errors[1] + 3).all()


@pytest.mark.parametrize("name", ["frequency_offsets", "phase_track"])
def test_the_offsets_and_the_track_give_the_pilots_as_they_were_received(name):
    scenario, problem, _, result = mended(name)
    sent = torch.tensor(np.stack([Radio.of(scenario).sent(np.ones((3, 120)), seed, seed) for seed in SEEDS]))
    angles = 2 * np.pi * result.faults.frequency_offsets[..., None] * (torch.arange(120) - 59.5)
    found = torch.exp(1j * (angles + result.faults.phase_track[:, None]))
    assert distance(found, sent) < 0.25 * distance(torch.ones_like(problem.X), sent)


def test_what_was_added_or_lost_is_reported_as_it_was():
    clean = mended("none")[1].Y
    added, faults = (
        {name: get(mended(name)) for name in FAULTS}
        for get in (lambda x: x[1].Y - clean, lambda x: x[3].faults)
    )
    assert distance(faults["dc_offset"].dc_offset, added["dc_offset"][..., 0]) < 0.1
    for name in "bursts", "lost_slots":
        assert torch.equal(getattr(faults[name], name), added[name].any(1))
    level = abs2(added["interferers"]).mean((1, 2)) / abs2(clean).mean((1, 2))
    assert faults["interferers"].interferers.tolist() == [2] * 3
    assert (faults["interferers"].interference / level).log10().abs().max() < 0.1


def test_the_fitted_response_is_the_true_one_and_configures_a_higher_rate():
    scenario, problem, truth, result = mended("element_response")

    def real(theta):
        """It is scaled as under the pilots' patterns."""
        both = np.concatenate((problem.phases.flatten(1), theta), 1)
        return torch.tensor(
            np.stack([Radio.of(scenario).applied(x, 2, seed) for x, seed in zip(both, SEEDS, strict=True)])
        )[:, -theta.shape[1] :]

    states = (1j ** torch.arange(4)).expand(3, -1)
    varying = real(states) - real(states).mean(1, True)  # The constant part is a direct path.
    assert distance(responded(states, result.faults.element_response), varying) < 0.2 * distance(
        states, varying
    )
    fitted, nominal = (risnet.configure(x, bits=2) for x in (result, result._replace(faults=None)))
    rates = [
        risnet.sum_rate(truth["H_RB"], truth["H_UR"], real(x.theta), x.precoder, scenario.noise_var)
        for x in (fitted, nominal)
    ]
    assert (rates[0] > rates[1]).all() and distance(fitted.sum_rate, rates[0]) < 0.1
    assert distance(fitted.theta**4, torch.ones(3, 16)) < 1e-5
    with pytest.warns(risnet.ResultWarning, match="holds the constant part"):
        risnet.configure(result, bits=2, H_direct=torch.zeros(16, 3))


def test_free_phases_are_a_local_optimum_under_a_response():
    rng = np.random.default_rng(0)
    H, U, response = (torch.tensor(rng.normal(size=(*x, 2)) @ [1, 1j]) for x in ((4, 8), (8, 2), (8,)))
    response = 0.1 * response * torch.tensor([0, 0, 1, 1, 0, 1, 0, 0])
    found = risnet.configure({"H_RB": H, "H_UR": U, "noise_var": 10.0, "element_response": response})
    angles = found.theta.angle().requires_grad_()
    rate = risnet.sum_rate(
        H, U, responded(torch.exp(1j * angles)[None], response[None])[0], found.precoder, 10.0
    )
    assert distance(rate, found.sum_rate) < 1e-9 and torch.autograd.grad(rate, angles)[0].abs().max() < 0.02
    with pytest.raises(risnet.InputError, match="element_response must be 8 numbers"):
        risnet.configure({"H_RB": H, "H_UR": U, "noise_var": 1.0, "element_response": response[:5]})


def test_a_draw_does_not_depend_on_the_faults_of_its_batch():
    problems = [select(mended(name)[1], slice(1)) for name in ("interferers", "none", "frequency_offsets")]
    with as_if_on_a_gpu():
        together = risnet.Joint()(concatenate(problems))
    for index, problem in enumerate(problems):
        assert distance(select(together, slice(index, index + 1)).means, risnet.Joint()(problem).means) < 1e-4


def test_gradients_pass_a_mended_fault():
    _, problem, truth, _ = mended("phase_track")
    module = risnet.Joint(8, tol=0, learnable=True)
    result = module(select(problem, slice(1)))
    risnet.score(result.means, select(truth, slice(1)))["cascade"].sum().backward()
    assert (
        result.faults.phase_track.any() and module.offsets.grad.isfinite().all() and module.offsets.grad.any()
    )


def test_a_band_with_phase_noise_and_lost_symbols_is_near_the_sound_one():
    sizes = {"M": 16, "T": 24}
    (sound, truth), faulty = ofdm(**sizes), ofdm(**sizes, phase_noise_deg=8, lost_share=0.08).problem
    result = blind(faulty)
    assert mean_db(result, truth)["cascade"] < mean_db(blind(sound), truth)["cascade"] + 2
    assert result.trusted.all() and result.faults.phase_track.any(1).all()
    assert torch.equal(result.faults.lost_slots, ~faulty.Y.any(2)) and result.faults.lost_slots.any()
    assert not result.faults.element_response.any()


@pytest.mark.slow
def test_a_bands_true_response_is_found_beside_phase_noise():
    problem, truth = ofdm(2, 1, M=16, T=32, amplitude_dip=0.5, phase_noise_deg=4)
    result = blind(problem)
    assert result.faults.element_response.any(1).all() and mean_db(result, truth)["cascade"] < -23


@pytest.mark.parametrize("estimator", ["joint", "structured"])
def test_nan_and_dead_antennas_are_left_out_and_named(estimator):
    problem, truth = replace(SOUND, give_H_bar=True).sample(1)
    Y = problem.Y[0].clone()
    Y[2], Y[:, 6], Y[5, 40] = torch.nan, torch.nan, torch.nan
    arrays = problem._asdict() | {"Y": Y, "noise_var": None}
    with pytest.warns(risnet.ResultWarning, match="NaN in antenna 3 and slots 7, 41"):
        result = risnet.estimate(**arrays, estimator=estimator)
    alive = torch.arange(16)[:, None] != 2
    assert mean_db(result, truth | {"H_RB": truth["H_RB"] * alive})["cascade"] < -20 and result.trusted.all()


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_the_commands_tell_of_the_faults_store_them_and_configure_for_them(command, suffix):
    faults = UNEVEN | {"lost_share": 0.03, "dc_offset_db": -10, "offset_turns": 0.2, "dead_share": 0.1}
    risnet.save_problem("p.npz", replace(SOUND, **faults).sample(2))
    text = command("estimate", "input=p.npz", f"output=r.{suffix}")
    for words in "no signal in slot", "no signal at antenna", "a DC offset", "turns a block", "at 90°":
        assert words in text
    stored = np.load("r.npz") if suffix == "npz" else scipy.io.loadmat("r.mat")
    assert (
        stored["lost_slots"].shape == ((2, 120) if suffix == "npz" else (120, 2)) and stored["tested"].all()
    )
    assert stored["format_version"] == 3
    warnings.simplefilter("always", risnet.ResultWarning)
    assert "measured at 4 phases" in command("configure", f"input=r.{suffix}", "output=c.npz")
    text = command("configure", f"input=r.{suffix}", "bits=2", "output=c.npz")
    assert "fitted response" in text and "Ignored" not in text and "measured at" not in text
    expected = risnet.configure(
        risnet.estimate(**single(risnet.load_problem("p.npz").problem)._asdict()), bits=2
    )
    assert distance(np.load("c.npz")["sum_rate"], expected.sum_rate) < 1e-3
    assert "DC offset" not in command("estimate", "input=p.npz", "estimator=joint", "estimator.mend=false")
    assert "DC offset" not in command("estimate", "input=p.npz", "checkpoint=general", "estimator.mend=false")
