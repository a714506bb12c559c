import functools
from dataclasses import replace

import numpy as np
import pytest
import scipy.io
import torch
from small import distance, mean_db, single

import risnet
from risnet.sites.factors import even_steps, visible_ramp

SITE = risnet.RicianScenario(M=24, K=6, T=16, ris_shape=(3, 3), phases="random", sequence="site")
LINE_OF_SIGHT = replace(SITE, M=16, K=3, T=96, ris_shape=(8, 6), slow_clusters=1, subpaths=2, kappa=100)
OPTIONS = [f"scenario.{x}" for x in ("M=24", "K=6", "T=16", "ris_shape=[3,3]", "sequence=site")]


def calibrate(problem, **changes):
    arrays = problem._replace(noise_var=None)._asdict() | changes
    return risnet.calibrate(**{name: x for name, x in arrays.items() if name != "H_bar"})


@functools.cache
def site():
    return calibrate(single(SITE.sample(16).problem))


def error_db(H_bar, true):
    """Apart from each element's factor."""
    H_bar = H_bar.to(true.dtype)
    return 20 * np.log10(distance(H_bar * (H_bar.conj() * true).sum(0) / H_bar.abs().square().sum(0), true))


def losses(later, found, estimator):
    """By how many dB the cascade is worse with the site than with the true H_bar."""
    problem, truth = later
    ours = risnet.estimate(problem.Y, problem.X, site=found, estimator=estimator, phases=problem.phases)
    true = risnet.estimate(**problem._replace(noise_var=None)._asdict(), estimator=estimator)
    return mean_db(ours, truth)["cascade"] - mean_db(true, truth)["cascade"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::risnet.ResultWarning")
@pytest.mark.parametrize("estimator", ["structured", risnet.MessagePassing(300)], ids=str)
def test_later_blocks_under_constant_phases_lose_little_to_the_true_h_bar(estimator):
    assert losses(single(replace(SITE, phases="constant").sample(16, first=16)), site(), estimator) < 1.2


def test_a_site_knows_its_own_error_its_fast_part_and_its_noise():
    found, (problem, truth) = site(), SITE.sample(16)
    error = error_db(found.H_bar, problem.H_bar[0])
    assert error < -20 and error == pytest.approx(10 * np.log10(found.predicted_nmse), abs=2)
    assert found.kappa == pytest.approx(9, rel=0.2) and found.blocks == 16
    assert found.noise_var == pytest.approx(SITE.noise_var, rel=0.15)
    assert float(found.fast_spectrum.mean()) == pytest.approx(1 / found.kappa, rel=0.01)
    beams = torch.fft.fft(truth["H_RB"] - problem.H_bar, dim=1).abs().square().mean((0, 2))
    assert np.corrcoef(beams, found.fast_spectrum.mean(1))[0, 1] > 0.9


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::risnet.ResultWarning")
def test_unknown_phase_errors_of_the_elements_are_absorbed():
    errors = torch.tensor(np.exp(1j * np.radians(np.random.default_rng(0).uniform(-30, 30, 9))))

    def flawed(sample):
        (problem, truth), H = sample, sample.truth["H_RB"] * errors
        sent = truth["H_UR"] @ problem.X * (1 if problem.phases is None else problem.phases)
        problem = problem._replace(Y=problem.Y + (H - truth["H_RB"]) @ sent, H_bar=problem.H_bar * errors)
        return single(risnet.Sample(problem, truth | {"H_RB": H}))

    later = flawed(replace(SITE, phases="constant").sample(16, first=16))
    assert losses(later, calibrate(flawed(SITE.sample(16)).problem), "structured") < 1.5


def test_the_factors_are_found_from_the_users_alone():
    scenario, rng = replace(SITE, K=20, ris_shape=(4, 3)), np.random.default_rng(0)
    wrong = torch.tensor(np.exp(2j * np.pi * rng.random(12)))
    U = scenario.sample(16).truth["H_UR"] * wrong[:, None]
    steps = even_steps(U, (4, 3))
    left = wrong / steps / visible_ramp(U / steps[:, None], scenario.ris)
    assert (left / left.mean()).angle().abs().max() < 0.2


@pytest.mark.parametrize("direct_db", [None, 5])
@pytest.mark.slow
def test_a_large_line_of_sight_link_is_learned_with_or_without_a_direct_path(direct_db):
    scenario = replace(LINE_OF_SIGHT, direct_db=direct_db)
    problem = single(scenario.sample(8).problem)
    found = calibrate(problem)
    error = error_db(found.H_bar, problem.H_bar[0])
    assert error < -25 and error == pytest.approx(10 * np.log10(found.predicted_nmse), abs=5)
    later, truth = single(scenario.sample(4, first=8))
    ours, alone = (
        risnet.estimate(later.Y, later.X, None, (8, 6), phases=later.phases, site=x) for x in (found, None)
    )
    assert mean_db(ours, truth)["cascade"] < mean_db(alone, truth)["cascade"]


@pytest.mark.filterwarnings("ignore::risnet.ResultWarning")
@pytest.mark.parametrize(
    "changes",
    [{"M": 1}, {"K": 1}, {"ris_shape": (1, 1)}, {"ris_shape": (1, 4)}, {"inverse_noise_db": np.inf}],
    ids=str,
)
def test_corner_sizes_end_finite(changes):
    found = calibrate(
        single(replace(SITE, **{"M": 4, "K": 2, "ris_shape": (2, 2)} | changes).sample(3).problem)
    )
    assert found.H_bar.isfinite().all() and found.fast_spectrum.isfinite().all()
    assert np.isfinite([found.kappa, found.noise_var, found.predicted_nmse]).all()


def test_too_few_blocks_several_sites_and_constant_phases_are_named():
    with pytest.warns(risnet.ResultWarning, match="3 blocks are too few"):
        calibrate(SITE.sample(3).problem)
    with pytest.warns(risnet.ResultWarning, match="from one site"):
        calibrate(replace(SITE, sequence=None).sample(8).problem)
    with pytest.raises(risnet.InputError, match="too few blocks"):
        calibrate(SITE.sample(1).problem)
    for phases in None, torch.ones(9, 16), torch.arange(9.0)[:, None].mul(1j).exp().expand(9, 16):
        with pytest.raises(risnet.InputError, match="the phases are constant"):
            calibrate(SITE.sample(2).problem, phases=phases)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"M": 12}, "the site is for M = 24 antennas and a 3x3 surface, but .* Y of 1x12x16"),
        ({"ris_shape": (9, 1)}, "3x3 surface, but .* a 9x1 surface"),
        ({"ris_spacing": 0.25}, "ris_spacing is 0.25, but the site was calibrated with 0.5"),
    ],
)
def test_a_site_of_another_size_is_refused(changes, message):
    problem = replace(SITE, **changes).sample(1).problem
    with pytest.raises(risnet.InputError, match=message):
        risnet.estimate(**problem._replace(H_bar=None)._asdict(), site=site())


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_a_site_file_holds_all_of_the_site(tmp_path, suffix):
    saved = site()._replace(bs_shape=(6, 4), ris_spacing=(0.25, 0.5))
    risnet.save_site(tmp_path / f"s.{suffix}", saved)
    for ours, theirs in zip(risnet.load_site(tmp_path / f"s.{suffix}"), saved, strict=True):
        assert torch.equal(ours, theirs) if torch.is_tensor(ours) else ours == theirs


def test_the_commands_go_from_blocks_to_a_site_to_later_channels(command, refusal):
    command("simulate", *OPTIONS, "scenario.phases=random", "draws=12", "output=blocks.mat")
    text = command("calibrate", "input=blocks.mat")
    assert "12 blocks" in text and "Ignored variables: H_bar" in text and "warning" not in text
    problem, truth = replace(SITE, phases="constant").sample(2, first=12)
    np.savez("later.npz", Y=problem.Y, X=problem.X, ris_shape=(3, 3), **truth)
    text = command("estimate", "input=later.npz", "site=blocks_site.mat", "estimator=structured")
    with_true_h_bar = mean_db(risnet.Structured()(problem), truth)["cascade"]
    assert float(text.split("NMSE of the cascade")[1].split()[0]) < with_true_h_bar + 2
    assert "NMSE of H_" not in text

    assert "is the input" in refusal(
        "estimate", "input=later.npz", "site=blocks_site.mat", "output=blocks_site.mat"
    )
    assert "no site file" in refusal("estimate", "input=later.npz", "site=blocks.mat")
    assert "the phases are constant" in refusal("calibrate", "input=later.npz")
    arrays = {name: x for name, x in scipy.io.loadmat("blocks_site.mat").items() if name[0] != "_"}
    np.savez("new.npz", **arrays | {"format_version": 2})
    assert "upgrade risnet" in refusal("estimate", "input=later.npz", "site=new.npz")


@pytest.mark.slow
def test_mistakes_in_the_blocks_do_not_give_a_confident_site():
    problem = single(SITE.sample(8).problem)
    for changes in {"phases": problem.phases.conj()}, {"noise_var": 1.0}:
        with pytest.warns(risnet.ResultWarning, match="does not explain its own blocks"):
            assert calibrate(problem, **changes).predicted_nmse == 1
    with pytest.raises(risnet.InputError, match="cannot tell all elements apart"):
        calibrate(problem, phases=problem.phases[:, ::3].repeat_interleave(3, 1))


@pytest.mark.slow
def test_a_faulty_radio_gives_nearly_the_same_site():
    sound = risnet.RicianScenario(
        M=16, K=3, T=64, ris_shape=(3, 3), phases="random", sequence="site", kappa=100
    )
    errors = []
    for scenario in sound, replace(sound, dc_offset_db=-5, burst_share=0.03):
        Y, X, H_bar, shape, noise, phases = single(scenario.sample(8).problem)
        site = risnet.calibrate(Y, X, phases, shape, noise_var=noise)
        H = site.H_bar
        errors.append(
            1 - ((H.conj() * H_bar[0]).sum(0).abs() / (H.norm(dim=0) * H_bar[0].norm(dim=0))).square().mean()
        )
    assert errors[1] < min(3 * errors[0], 0.01) and site.predicted_nmse < 0.01
    with pytest.warns(risnet.ResultWarning, match="does not explain its own blocks"):
        risnet.calibrate(Y, X, phases, shape, noise_var=noise, mend=False)
