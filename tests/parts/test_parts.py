"""Each safeguard of the engine earns its place: with it switched off, some case is measurably worse.

`PYTHONPATH=tests python tests/parts/test_parts.py` prints the table of docs/parts.md, or with arguments the
rows that start so.
"""

import functools
import sys
import warnings
from typing import NamedTuple

import pytest
import torch
from cases import CASES

import risnet
from risnet.estimators.anchor import anchor
from risnet.estimators.joint.ambiguity import log_det_gradient
from risnet.estimators.joint.faults.interferers import restored
from risnet.estimators.joint.state import Model
from risnet.estimators.joint.tuning import UNTRAINED
from risnet.estimators.joint.validation import validated
from risnet.estimators.joint.weak_paths import whole_link
from risnet.sites.refinement import by_joint

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::risnet.ResultWarning")]
LEAST_GAIN, SEED, NEVER = 0.2, 1, 1e9


class Part(NamedTuple):
    """`off` maps names in risnet.estimators.joint, or in risnet after a dot, to what switches it off."""

    off: dict
    case: str
    measure: str = "cascade"


def unweighted(mean, K, weights, *rest):
    return log_det_gradient(mean, K, torch.ones_like(weights), *rest)


def always_anchored(*arguments):
    found = anchor(*arguments)
    return found._replace(cover=1 + 0 * found.cover, hold=1 + 0 * found.hold)


def without_missed(*arguments):
    H, missed = whole_link(*arguments)
    return H, 0 * missed


def without_margin(model, state):
    test = validated(model, state)
    return test._replace(factor=test.factor.minimum((1 + test.ratio) / 2))


def without_gain(model, state):
    test = validated(model, state)
    return test._replace(gain=torch.ones_like(test.gain))


def unrestored(H, *rest):
    return H, *restored(H, *rest)[1:]


def without_floor(Y, X, phases, F):
    unknown = torch.full_like(Y[::F, 0, 0].real, torch.inf)
    return unknown, unknown < 0


def as_hoped(model, nmse, rough, coupling=Model.coupling):
    return coupling(model, nmse.clamp(max=0.005), rough)


def untrained(**changes):
    return {"tuning.UNTRAINED": UNTRAINED | changes}


PARTS = {
    "a start from the link's strongest path": Part({"reduction._BEAM_SHARE": NEVER}, "three paths"),
    "H_bar's directions in the signal subspace": Part({"reduction.BOOST": 0}, "4x4, T = 16, H_bar"),
    "the link held where the pilots cannot move it": Part(
        {"reduction.anchor": always_anchored}, "other sites, 4x4, T = 16, H_bar", "optimism"
    ),
    "a first estimate of the direct path": Part({"reduction._USUAL_IN_SPAN": NEVER}, "strong direct path"),
    "linearisation error as noise, (7)": Part(untrained(linearisation_gain=0), "35 dB"),
    "the floor ε in (7)": Part({"layer._SOFTENING": 0}, "35 dB"),
    "the Laplace log-determinant, (9)": Part(untrained(log_det_gain=0), "4x4, T = 16, H_bar"),
    "the weights c in (9)": Part({"ambiguity.log_det_gradient": unweighted}, "peer Wang"),
    "the cap on n_G in (9)": Part({"layer._MOST_FREEDOM": 1e30}, "tiny random problems", "broken"),
    "a Cholesky solver on small surfaces": Part({"state._SMALL_SURFACE": 0}, "three-phase protocol"),
    "two updates of the prior in early layers": Part({"layer._EAGER_LAYERS": 0}, "peer Chen"),
    "hysteresis in pruning paths, (14)": Part({"waves._HYSTERESIS": 1}, "35 dB"),
    "off-grid directions, (15)": Part(untrained(frequency_step=0), "sparse, 32x1"),
    "known paths in the search for a new one, (16)": Part({"new_waves._DISTINCT": 1}, "other sites, 25 dB"),
    "16 candidates in (16), and not one": Part({"new_waves._SHORT_LIST": 1}, "35 dB"),
    "a Kronecker angular spectrum, (18)": Part(
        {"diffuse.kronecker_spectrum": lambda x, *_: 1 + 0 * x}, "35 dB"
    ),
    "each channel's own spectrum o in (18)": Part({"diffuse.own_shape": lambda *_: 1}, "peer Wang"),
    "more shrinkage of a lone channel's spectrum": Part({"diffuse._ALONE": 0}, "one user", "optimism"),
    "the cap on a diffuse spectrum's peaks": Part({"diffuse._PEAK": NEVER}, "sparse, 32x1"),
    "the cap on a diffuse spectrum's change": Part({"diffuse._GROWTH": NEVER}, "sparse, 32x1"),
    "a floor under the users' diffuse spectra": Part({"state._UNSEEN": 0}, "three paths"),
    "a ceiling on the prior's powers": Part({"tuning._CEILING": NEVER}, "tiny random problems", "broken"),
    "no step in the overall scale, (19)": Part({"ambiguity.common_factor": lambda *_: 0}, "4x4"),
    "multiplicative steps in an element's scale, (20)": Part(
        {"ambiguity.rescaling": lambda U, *_: 0 * U[:, :1]}, "peer Chen"
    ),
    "the trust region, (20)": Part({"ambiguity._MOST_PRODUCT": NEVER}, "peer Wang"),
    "a bound on the cascade's power, (21)": Part(
        {"layer._MOST_POWER": 1e30}, "tiny random problems", "broken"
    ),
    "variances weighted by the link's power, (22b)": Part(
        {"layer.as_seen": lambda x, G: x.mean(2)}, "dead elements"
    ),
    "the cap on the direct path's growth, (24)": Part({"direct_path._GROWTH": 1e20}, "DFT patterns"),
    "a direct path outside the signal subspace": Part(
        {"direct_path.shows_outside": lambda *_: False}, "weak direct path", "H_direct"
    ),
    "the link's weak paths, (27)": Part({"weak_paths._BLEND": 0}, "0 dB"),
    "weak signal directions in (27)": Part({"weak_paths._WEAK": 0}, "0 dB"),
    "a weight below 1 on (27)": Part({"weak_paths._BLEND": 1}, "peer Demir"),
    "less weight where (27) overshoots": Part({"weak_paths._MOST_OVERSHOOT": NEVER}, "4x4, constant phases"),
    "singular value shrinkage, (28)": Part({"conclusion._LEAST_SHRINKAGE": 1}, "-15 dB"),
    "model misfit in the error bars, (29)": Part(
        {"conclusion._USUAL_MISFIT": NEVER}, "lossy elements", "optimism"
    ),
    "fitted directions in the error bars, (29)": Part(
        {"conclusion.fitting_of": lambda model, state: 1}, "4x4", "optimism"
    ),
    "missed paths in the error bars": Part({"antennas.whole_link": without_missed}, "0 dB", "optimism"),
    "more layers after a trained schedule": Part({"iteration._CLOSING": 99}, "peer Chen, general_schedule"),
    "test: wider error bars without a test": Part(
        {"iteration.UNTESTED": 1}, "4x4, T = 12, H_bar", "optimism"
    ),
    "test: a margin for few held-out slots": Part({"iteration.validated": without_margin}, "4x4", "optimism"),
    "test: a larger error where noise was fitted": Part(
        {"validation._LEFT_OVER": 0}, "one pass of the DFT, one antenna", "optimism"
    ),
    "test: shrinkage of an estimate that fails it": Part(
        {"iteration.validated": without_gain}, "noise alone"
    ),
    "test: no such shrinkage under orthogonal patterns": Part(
        {".estimators.error_bars._MEASURED": NEVER}, "one pass of the DFT"
    ),
    "test: shrinkage of a poor, untested estimate": Part(
        {".estimators.held_out._POOR": NEVER}, "noise alone, T = 10"
    ),
    "test: shrinkage at a predicted NMSE near 1": Part(
        {".estimators.error_bars._KNOWN": 1e-9}, "tiny random problems, few slots"
    ),
    "faults: a Newton step on the elements' gains, (10a)": Part(
        {"ambiguity.toward_priors": lambda U, G, pull, *_: 0 * pull}, "gain errors"
    ),
    "faults: more layers for an overfitted draw": Part(
        {"iteration._OVERFITTED": NEVER}, "other sites, gain errors"
    ),
    "faults: later closing layers under gain errors": Part(
        {"iteration._UNEVEN": NEVER}, "other sites, gain errors, general"
    ),
    "faults: a search for frequency offsets": Part({"faults.offsets._LOST": NEVER}, "offsets"),
    "faults: a bolder search for a user not yet found": Part(
        {"faults.offsets._UNKNOWN": NEVER}, "offsets, mixed"
    ),
    "faults: a restart after a failed test": Part({"starts._FAR_WORSE": NEVER}, "offsets, mixed"),
    "faults: interferers told apart by the users' paths": Part(
        {"diagnosis._ASTRAY": (NEVER, NEVER)}, "interference, 8x8"
    ),
    "faults: the link restored after cancellation, (41)": Part(
        {"antennas.restored": unrestored}, "interference"
    ),
    "faults: bursts found in Y": Part({"faults.gaps.loud_outside": lambda Y, _: Y[:, 0].isnan()}, "bursts"),
    "faults: bursts found in the residual": Part(
        {"faults.gaps.unexplained": lambda Z, *_: Z[:, 0].isnan()}, "bursts, one antenna"
    ),
    "large: directions coupled by the tested error, (6a)": Part(
        {"state.Model.coupling": as_hoped}, "16x16, T = 256"
    ),
    "large: directions coupled by their power, (6a)": Part({"state._STRONG_SHARE": 0.999}, "16x16, rich"),
    "near: a search over curvatures, (44)": Part({"spherical._NEAREST": float("inf")}, "near field, 96x1"),
    "near: refining a new path's curvature, (44)": Part({"spherical._FOCUSING": 0}, "peer Haghshenas"),
    "near: a penalty on each term of a curvature": Part({"new_waves._COEFFICIENT": 0}, "near field, 24x24"),
    "dense: no power in evanescent directions, (42)": Part({"surface._DENSE": 0}, "dense"),
    "dense: the square in (42)": Part({"surface._GATHERING": 1}, "peer Demir, random phases"),
    "dense: the floor in (42)": Part({"surface._ANYWHERE": 0}, "dense, gain errors"),
    "dense: (42) as the prior of a new path": Part(
        {"new_waves.log_odds_of": lambda *x: x[2].new_zeros(1, 1, 1)}, "dense"
    ),
    "dense: the patterns' energy weighted by (42)": Part(
        {"weak_paths.illumination": lambda x, _: x.abs().square().sum(2).mean(1)}, "peer Demir"
    ),
    "band: the noise from the delay profile": Part(
        {".estimators.rank._by_delay": without_floor}, "band, one antenna"
    ),
    "band: one user's cascade as one channel": Part({"state._FEW_USERS": 0}, "band, one user"),
    "band: no overall scale in the prior": Part(
        {"ambiguity.without_common_factor": lambda r, K: r}, "band, -10 dB"
    ),
    "band: a higher ε in (7)": Part({"layer._BAND_SOFTENING": 0.005}, "band, T = 16"),
    "band: a comb's window of delays, (32)": Part({"state.delay_windows": torch.ones_like}, "band, combs"),
    "band: the variance between a comb's pilots": Part(
        {"band.BandGrid.between_pilots": lambda grid, X, _: 0 * X[..., 0].real},
        "band, wide combs",
        "optimism",
    ),
    "band: a prior on a new path's delay, (33)": Part({"new_waves._ODDS": (0, 1)}, "other sites, band"),
    "band: the link's weak paths, (34)": Part(
        {"band_paths.by_waves": lambda beams, *_: 0 * beams[:, :, 0]}, "band"
    ),
    "band: a direct path found by its delay, (35)": Part(
        {".estimators.direct._FALSE_ALARMS": 1e-300}, "band, direct path", "H_direct"
    ),
    "band: smoothing of the direct path, (36)": Part(
        {"antennas.direct_over_band": lambda x, *_: x}, "band, direct path", "H_direct"
    ),
    "band: delay profiles, (37)": Part(
        {"diffuse.delay_profile": lambda x, _: 1 + 0 * x[..., :1]}, "band, Rayleigh"
    ),
    "tracker: paths with Doppler shifts, (30)": Part({"motion._FEWEST_BLOCKS": NEVER}, "walking users"),
    "tracker: a test of a path's coherence": Part({"motion._COHERENT": -99}, "users' phases jump"),
    "tracker: three blocks before a path counts": Part(
        {"motion._FEWEST_BLOCKS": 0}, "users' phases jump, first blocks"
    ),
    "tracker: error bars that start wide in a new block": Part(
        {".sites.window.with_blind_probes": lambda model, state: state}, "users' phases jump"
    ),
    "tracker: more layers for a lagging block": Part(
        {".sites.tracking._MOST_TO_CATCH_UP": 0}, "users' phases jump"
    ),
    "tracker: the oscillator's phase, by the prediction": Part(
        {".sites.oscillator.against_prediction": lambda model, state: 1 + 0 * state.mean[:, 0, 0]},
        "a new phase in each block",
    ),
    "tracker: that phase, by correlating the blocks": Part(
        {".sites.oscillator.between_blocks": lambda state: 1 + 0 * state.mean[:, 0, 0]},
        "a new phase in each block",
    ),
    "tracker: the test for missing users": Part({".sites.changes._OFF": NEVER}, "one new user"),
    "tracker: the test for a changed link": Part(
        {".sites.changes.link_changed": lambda *_: False}, "blocked link"
    ),
    "tracker: the test for a block that does not fit": Part(
        {".sites.changes.surprises": lambda *_: False}, "all users new"
    ),
    "calibration: a first link from all blocks together": Part(
        {".sites.calibration._well_measured": lambda _: False}, "large site, few slots"
    ),
    "calibration: a first link from each block alone": Part(
        {".sites.calibration._well_measured": lambda _: True, ".sites.calibration._OF_USE": 0},
        "large site, traced",
    ),
    "calibration: elements' phases from their neighbours'": Part(
        {".sites.factors.even_steps": lambda U, _: 1 + 0 * U[0, :, 0]}, "small site"
    ),
    "calibration: the phase ramp across the surface": Part(
        {".sites.factors.visible_ramp": lambda *_: 1}, "small site"
    ),
    "calibration: that ramp refined by likelihood": Part({".sites.factors._STRIDES": ()}, "the paper's site"),
    "calibration: least squares by `structured`": Part(
        {".sites.refinement.by_structured": lambda problem: by_joint(problem, risnet.Joint())},
        "small site",
    ),
    "calibration: denoising by beams": Part(
        {".sites.refinement.denoised": lambda H, *_: (H, 1)}, "small site"
    ),
    "calibration: three rounds of `joint`": Part({".sites.refinement._ROUNDS": 1}, "large site, rich"),
    "calibration: blocks weighted by beam": Part(
        {".sites.denoising._REWEIGHTINGS": 0}, "large site, rich", "H_bar"
    ),
}


@functools.cache
def as_it_is(case):
    with torch.no_grad():
        return CASES[case](SEED)


def gain(part):
    """By how much the part lowers its measure, on average over the draws."""
    with_it = as_it_is(part.case)[part.measure]
    with pytest.MonkeyPatch.context() as patch, torch.no_grad():
        for name, value in part.off.items():
            patch.setattr(f"risnet{name}" if name[0] == "." else f"risnet.estimators.joint.{name}", value)
        without = CASES[part.case](SEED)[part.measure]
    return float((without.nan_to_num(0) - with_it).mean())


@pytest.mark.parametrize("name", PARTS)
def test_a_part_gains(name):
    assert gain(PARTS[name]) > LEAST_GAIN


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    for name in (name for name in PARTS if name.startswith(tuple(sys.argv[1:]) or "")):
        part = PARTS[name]
        usual = "" if ":" in name else f"{gain(Part(part.off, 'usual')):z.1f}"
        print(f"| {name} | {usual} | {part.case} | {part.measure} | {gain(part):.1f} |", flush=True)
