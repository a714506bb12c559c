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
    "one path in the first row": Part({"reduction._BEAM_SHARE": NEVER}, "three paths"),
    "H_bar's directions in the basis": Part({"reduction.BOOST": 0}, "4x4, T = 16, H_bar"),
    "anchoring": Part({"reduction.anchor": always_anchored}, "further sites, 4x4, T = 16, H_bar", "optimism"),
    "a first guess of the direct path": Part({"reduction._USUAL_IN_SPAN": NEVER}, "strong direct path"),
    "the linearisation's error, (7)": Part(untrained(linearisation_gain=0), "35 dB"),
    "its floor ε": Part({"layer._SOFTENING": 0}, "35 dB"),
    "the log-determinant, (9)": Part(untrained(log_det_gain=0), "4x4, T = 16, H_bar"),
    "its weights c": Part({"ambiguity.log_det_gradient": unweighted}, "Wang"),
    "its cap on the degrees of freedom": Part({"layer._MOST_FREEDOM": 1e30}, "soak", "broken"),
    "factors on small surfaces": Part({"state._SMALL_SURFACE": 0}, "three-phase protocol"),
    "two refits in the first layers": Part({"layer._EAGER_LAYERS": 0}, "Chen"),
    "a lower threshold for a wave to stay, (14)": Part({"waves._HYSTERESIS": 1}, "35 dB"),
    "frequencies off the grid, (15)": Part(untrained(frequency_step=0), "sparse, 32x1"),
    "the other waves in η, (16)": Part({"new_waves._DISTINCT": 1}, "further sites, 25 dB"),
    "a short list for those": Part({"new_waves._SHORT_LIST": 1}, "35 dB"),
    "the Kronecker spectrum, (18)": Part({"diffuse.kronecker_spectrum": lambda x, *_: 1 + 0 * x}, "35 dB"),
    "a vector's own shape": Part({"diffuse.own_shape": lambda *_: 1}, "Wang"),
    "more shrinkage for a lone vector": Part({"diffuse._ALONE": 0}, "one user", "optimism"),
    "the cap of 1.5 on a shape": Part({"diffuse._PEAK": NEVER}, "sparse, 32x1"),
    "the cap of 3 on a bin's change": Part({"diffuse._GROWTH": NEVER}, "sparse, 32x1"),
    "the users' diffuse floor": Part({"state._UNSEEN": 0}, "three paths"),
    "the ceiling of 30": Part({"tuning._CEILING": NEVER}, "soak", "broken"),
    "no common factor, (19)": Part({"ambiguity.common_factor": lambda *_: 0}, "4x4"),
    "rescaling as a factor, (20)": Part({"ambiguity.rescaling": lambda U, *_: 0 * U[:, :1]}, "Chen"),
    "the trust region, (20)": Part({"ambiguity._MOST_PRODUCT": NEVER}, "Wang"),
    "the bound on the power, (21)": Part({"layer._MOST_POWER": 1e30}, "soak", "broken"),
    "variances weighted by the link, (22)": Part({"layer.as_seen": lambda x, G: x.mean(2)}, "dead elements"),
    "the cap on the direct path's growth, (24)": Part({"direct_path._GROWTH": 1e20}, "DFT patterns"),
    "a direct path outside the rows": Part(
        {"direct_path.shows_outside": lambda *_: False}, "weak direct path", "H_direct"
    ),
    "weak paths, (27)": Part({"weak_paths._BLEND": 0}, "0 dB"),
    "weak rows among them": Part({"weak_paths._WEAK": 0}, "0 dB"),
    "their weight of 0.7": Part({"weak_paths._BLEND": 1}, "Demir"),
    "less weight if they overshoot": Part({"weak_paths._MOST_OVERSHOOT": NEVER}, "4x4, constant phases"),
    "shrinkage near the noise, (28)": Part({"conclusion._LEAST_SHRINKAGE": 1}, "-15 dB"),
    "the misfit in the error bars, (29)": Part(
        {"conclusion._USUAL_MISFIT": NEVER}, "lossy elements", "optimism"
    ),
    "the fitted frequencies in them": Part(
        {"conclusion.fitting_of": lambda model, state: 1}, "4x4", "optimism"
    ),
    "the link's error outside the rows in them": Part(
        {"antennas.whole_link": without_missed}, "0 dB", "optimism"
    ),
    "a schedule's repeated layers": Part({"iteration._CLOSING": 99}, "Chen, general"),
    "test: a factor where there is none": Part({"iteration.UNTESTED": 1}, "4x4, T = 12, H_bar", "optimism"),
    "test: its margin for few slots": Part({"iteration.validated": without_margin}, "4x4", "optimism"),
    "test: its error where the fit hides the noise": Part(
        {"validation._LEFT_OVER": 0}, "one pass, one antenna", "optimism"
    ),
    "test: shrinkage of what it refutes": Part({"iteration.validated": without_gain}, "noise alone"),
    "test: none under orthogonal patterns": Part(
        {".estimators.error_bars._MEASURED": NEVER}, "one pass of the DFT"
    ),
    "test: shrinkage without one": Part({".estimators.held_out._POOR": NEVER}, "noise alone, T = 10"),
    "test: shrinkage of what claims nothing": Part(
        {".estimators.error_bars._KNOWN": 1e-9}, "soak, few slots"
    ),
    "faults: a Newton step on the factors, (10a)": Part(
        {"ambiguity.toward_priors": lambda U, G, pull, *_: 0 * pull}, "gain errors"
    ),
    "faults: patience with an overfitted draw": Part(
        {"iteration._OVERFITTED": NEVER}, "further sites, gain errors"
    ),
    "faults: patience before closing layers": Part(
        {"iteration._UNEVEN": NEVER}, "further sites, gain errors, general"
    ),
    "faults: a search for offsets": Part({"faults.offsets._LOST": NEVER}, "offsets"),
    "faults: a bold one for a lost user": Part({"faults.offsets._UNKNOWN": NEVER}, "offsets, mixed"),
    "faults: a new start after a refuted one": Part({"starts._FAR_WORSE": NEVER}, "offsets, mixed"),
    "faults: interferers by the users' waves": Part(
        {"diagnosis._ASTRAY": (NEVER, NEVER)}, "interference, 8x8"
    ),
    "faults: the link in their directions, (41)": Part({"antennas.restored": unrestored}, "interference"),
    "faults: bursts by Y alone": Part({"faults.gaps.loud_outside": lambda Y, _: Y[:, 0].isnan()}, "bursts"),
    "faults: bursts by the innovations": Part(
        {"faults.gaps.unexplained": lambda Z, *_: Z[:, 0].isnan()}, "bursts, one antenna"
    ),
    "frugal: rows coupled by the tested error, (6a)": Part(
        {"state.Model.coupling": as_hoped}, "16x16, T = 256"
    ),
    "frugal: and by their share": Part({"state._STRONG_SHARE": 0.999}, "16x16, rich"),
    "near: a search over curvatures, (44)": Part({"spherical._NEAREST": float("inf")}, "near line"),
    "near: focusing a new wave": Part({"spherical._FOCUSING": 0}, "Haghshenas"),
    "near: the price of its coefficients": Part({"new_waves._COEFFICIENT": 0}, "near 24x24"),
    "dense: the support, (42)": Part({"surface._DENSE": 0}, "dense"),
    "dense: its power of 2": Part({"surface._GATHERING": 1}, "Demir, random"),
    "dense: its floor": Part({"surface._ANYWHERE": 0}, "dense, gain errors"),
    "dense: a new wave's odds": Part({"new_waves.log_odds_of": lambda *x: x[2].new_zeros(1, 1, 1)}, "dense"),
    "dense: the patterns' energy in it": Part(
        {"weak_paths.illumination": lambda x, _: x.abs().square().sum(2).mean(1)}, "Demir"
    ),
    "band: the noise from the delay profile": Part(
        {".estimators.rank._by_delay": without_floor}, "band, one antenna"
    ),
    "band: a fixed first row for one user": Part({"state._FEW_USERS": 0}, "band, one user"),
    "band: no common factor in the prior": Part(
        {"ambiguity.without_common_factor": lambda r, K: r}, "band, -10 dB"
    ),
    "band: a higher ε": Part({"layer._BAND_SOFTENING": 0.005}, "band, T = 16"),
    "band: a comb's window, (32)": Part({"state.delay_windows": torch.ones_like}, "band, combs"),
    "band: the variance between a comb's pilots": Part(
        {"band.BandGrid.between_pilots": lambda grid, X, _: 0 * X[..., 0].real},
        "band, wide combs",
        "optimism",
    ),
    "band: a delay's odds, (33)": Part({"new_waves._ODDS": (0, 1)}, "further sites, band"),
    "band: weak paths, (34)": Part({"band_paths.by_waves": lambda beams, *_: 0 * beams[:, :, 0]}, "band"),
    "band: a direct path by its delay, (35)": Part(
        {".estimators.direct._FALSE_ALARMS": 1e-300}, "band, direct path", "H_direct"
    ),
    "band: its smoothing, (36)": Part(
        {"antennas.direct_over_band": lambda x, *_: x}, "band, direct path", "H_direct"
    ),
    "band: delay profiles, (37)": Part(
        {"diffuse.delay_profile": lambda x, _: 1 + 0 * x[..., :1]}, "band, Rayleigh"
    ),
    "tracker: steady waves, (30)": Part({"motion._FEWEST_BLOCKS": NEVER}, "walking"),
    "tracker: their test of coherence": Part({"motion._COHERENT": -99}, "jumping phases"),
    "tracker: three blocks for one": Part({"motion._FEWEST_BLOCKS": 0}, "jumping phases, first blocks"),
    "tracker: probes that are blind to the new block": Part(
        {".sites.window.with_blind_probes": lambda model, state: state}, "jumping phases"
    ),
    "tracker: more layers for a lagging block": Part(
        {".sites.tracking._MOST_TO_CATCH_UP": 0}, "jumping phases"
    ),
    "tracker: the oscillator's phase, by the prediction": Part(
        {".sites.oscillator.against_prediction": lambda model, state: 1 + 0 * state.mean[:, 0, 0]},
        "new oscillator",
    ),
    "tracker: and by the users' overlaps": Part(
        {".sites.oscillator.between_blocks": lambda state: 1 + 0 * state.mean[:, 0, 0]}, "new oscillator"
    ),
    "tracker: the test for missing users": Part({".sites.changes._OFF": NEVER}, "one new user"),
    "tracker: the test for a changed link": Part(
        {".sites.changes.link_changed": lambda *_: False}, "blocked link"
    ),
    "tracker: the test of the misfit": Part({".sites.changes.surprises": lambda *_: False}, "all users new"),
    "calibration: a first link from all blocks together": Part(
        {".sites.calibration._well_measured": lambda _: False}, "large site, few slots"
    ),
    "calibration: a first link from each block alone": Part(
        {".sites.calibration._well_measured": lambda _: True, ".sites.calibration._OF_USE": 0},
        "large site, traced",
    ),
    "calibration: the factors' steps": Part(
        {".sites.factors.even_steps": lambda U, _: 1 + 0 * U[0, :, 0]}, "small site"
    ),
    "calibration: their ramp": Part({".sites.factors.visible_ramp": lambda *_: 1}, "small site"),
    "calibration: its refinement by likelihood": Part({".sites.factors._STRIDES": ()}, "the paper's site"),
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
        usual = "" if ":" in name else f"{gain(Part(part.off, 'usual')):.1f}"
        print(f"| {name} | {usual} | {part.case} | {part.measure} | {gain(part):.1f} |", flush=True)
