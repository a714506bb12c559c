"""The faults that a scenario draws, read back from a Y without noise."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch
from small import distance

import risnet
from risnet.core.power import abs2

SOUND = risnet.TracedScenario(M=16, K=2, T=400, ris_shape=(4, 4), inverse_noise_db=np.inf, give_H_bar=True)


def drawn(draws=2, **faults):
    """Y, what the true channels would give without any fault, and the sample."""
    problem, truth = sample = replace(SOUND, **faults).sample(draws)
    return problem.Y, truth["H_RB"] @ (problem.phases * (truth["H_UR"] @ problem.X)), sample


def decibels(x, reference):
    return 10 * (abs2(x).flatten(1).mean(1) / abs2(reference).flatten(1).mean(1)).log10()


def test_an_offset_turns_the_pilots_around_the_middle_and_lasts_in_a_sequence():
    Y, clean, _ = drawn(K=1, offset_turns=0.4, sequence="site")
    turns = (Y / clean)[:, 0].angle() / (2 * np.pi)
    assert distance(turns[1], turns[0]) < 1e-9 and 0 < (400 * turns.diff()).abs().max() < 0.4
    assert turns.mean().abs() < 1e-9 and turns.diff(n=2).abs().max() < 1e-9


def test_phase_noise_is_one_walk_for_all_antennas_with_no_mean():
    Y, clean, _ = drawn(phase_noise_deg=2)
    walk = (Y / clean).angle().rad2deg()
    assert distance(walk[:, 1], walk[:, 0]) < 1e-9 and walk.mean(2).abs().max() < 1e-9
    assert float(walk.diff().std()) == pytest.approx(2, rel=0.1)


def test_a_jump_of_the_phase_is_part_of_the_truth():
    (Y, clean, jumped), steady = drawn(phase_jumps=True), drawn()[2]
    turns = jumped.truth["H_UR"] / steady.truth["H_UR"]
    assert distance(Y, clean) < 1e-12 and distance(turns, turns[:, :1, :1].expand_as(turns)) < 1e-12
    assert (turns[0] - turns[1]).abs().min() > 0.01


def test_interferers_and_a_dc_offset_have_their_rank_and_level():
    Y, clean, _ = drawn(interference_db=-5, interferers=3)
    assert torch.linalg.matrix_rank(Y - clean, rtol=1e-6).tolist() == [3, 3]
    assert (decibels(Y - clean, clean) + 5).abs().max() < 0.5
    Y, clean, _ = drawn(8, dc_offset_db=-10)
    assert (Y - clean).diff().abs().max() < 1e-12 and abs(decibels(Y - clean, clean).mean() + 10) < 1
    Y, clean, _ = drawn(dc_offset_db=-10, subcarriers=4)
    assert (abs2(Y - clean).sum((0, 2, 3)) > 1e-12).tolist() == [False, False, True, False]


def test_bursts_and_lost_slots_have_their_shares():
    Y, clean, _ = drawn(4, burst_share=0.1, lost_share=0.2)
    lost, changed = ~Y.any(1), abs2(Y - clean).sum(1) > 1e-12
    assert float(lost.double().mean()) == pytest.approx(0.2, abs=0.03)
    assert float((changed & ~lost).double().mean()) == pytest.approx(0.08, abs=0.02)
    assert drawn(8, T=2, lost_share=0.99)[0].flatten(1).any(1).all()


@pytest.mark.parametrize("fault", [{"amplitude_dip": 0.8}, {"state_error_deg": 25, "phases": "quantised"}])
def test_an_elements_response_is_scaled_so_that_the_truth_is_its_nominal_part(fault):
    Y, clean, (problem, _) = drawn(K=1, ris_shape=(1, 1), **fault)
    gains, angles = (Y / clean)[:, 0], problem.phases[:, 0].angle()
    assert (gains.mean(1) - 1).abs().max() < 1e-9
    if "amplitude_dip" in fault:
        curve = 0.2 + 0.8 * (((angles - 0.43 * np.pi).sin() + 1) / 2) ** 1.6
        assert distance(gains, curve / curve.mean(1, True)) < 1e-9
    else:
        assert len(np.unique(gains[0].numpy().round(9))) == 4


def test_fixed_errors_are_part_of_the_link_and_a_dead_antenna_hears_no_noise():
    (Y, clean, faulty), sound = drawn(gain_error_deg=20), drawn()[2]
    gains = faulty.truth["H_RB"] / sound.truth["H_RB"]
    assert distance(Y, clean) < 1e-12 and distance(faulty.problem.H_bar, gains * sound.problem.H_bar) < 1e-12
    assert float(gains.angle().rad2deg().std()) == pytest.approx(20 * 2**0.5, rel=0.25)
    Y, _, (_, truth) = drawn(dead_share=0.3, inverse_noise_db=0)
    assert (
        torch.equal(Y.any(2), truth["H_RB"].any(2)) and not Y.any(2).all() and not truth["H_RB"].any(1).all()
    )


@pytest.mark.parametrize(
    "option",
    ["lost_share=1", "amplitude_dip=-0.1", "interferers=0", "phase_jumps=3", "interference_db=loud",
     "phase_noise_deg=null"],
)  # fmt: skip
def test_a_bad_strength_is_refused_by_its_name(refusal, option):
    options = "scenario.interference_db=0", f"scenario.{option}", "output=p.npz"
    assert option.partition("=")[0] in refusal("simulate", *options)


def test_a_sweep_refuses_rates_that_would_ignore_the_response(refusal):
    assert "nominal elements" in refusal("sweep", "rate.power=1", "scenario.amplitude_dip=0.5")


def test_the_help_lists_the_faults(command):
    assert "phase_noise_deg" in command("simulate", "scenario=traced", "--help")


def test_a_subclass_may_use_the_radios_names_and_return_tensors():
    @dataclass(frozen=True, kw_only=True)
    class Own(risnet.PhysicalScenario):
        gains: tuple = (1.0, 2.0)
        interferers: int = 0

        def channels(self, seed):
            H = torch.ones(self.M, self.L, dtype=torch.complex128)
            return H, H, torch.ones(self.L, 1, dtype=torch.complex128) * torch.tensor(self.gains)

    problem, truth = Own(M=2, K=2, T=4, ris_shape=(3, 1), inverse_noise_db=np.inf, phases="random").sample(1)
    assert distance(problem.Y, truth["H_RB"] @ (problem.phases * (truth["H_UR"] @ problem.X))) < 1e-12
