"""Print the manual's tables that no sweep gives: `python tests/tables.py [TABLE ...]`.

All but `calibration` need the reference data beside the checkout, which docs/validation.md describes.
"""

import sys
import time
import warnings
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np
import torch

import risnet

SHARED = Path(__file__).parents[2] / "shared"
GIVEN = "Y", "X", "H_bar", "phases", "ris_shape", "ris_spacing", "bs_shape", "bs_spacing", "subcarriers"


def reference(module):
    if not SHARED.exists():
        sys.exit(f"this table needs the reference data in {SHARED}")
    sys.path.append(str(SHARED / "sites"))
    return import_module(module)


def db(x):
    return 10 * np.log10(np.asarray(x))


def row(*cells):
    print("| " + " | ".join(cells).replace("-", "\N{MINUS SIGN}") + " |", flush=True)


def estimated(arrays, estimator):
    """Each draw's cascade NMSE, its prediction, whether it is trusted, and its seconds."""
    given = {key: arrays[key] for key in GIVEN if key in arrays} | {"Y": arrays["Y"].astype("c8")}
    start = time.perf_counter()
    result = risnet.estimate(**given, estimator=estimator)
    seconds = (time.perf_counter() - start) / len(result.trusted)
    truth = {key: arrays[key] for key in ("H_RB", "H_UR") if key in arrays}
    if not truth:  # One antenna and one user, of which the file has the cascade alone.
        truth = {"H_RB": arrays["cascade"][..., 0], "H_UR": np.ones_like(arrays["cascade"][:, :, 0])}
    errors = risnet.score(result.means, truth, result.subcarriers)["cascade"]
    return np.stack([errors, result.predicted_nmse["cascade"], result.trusted, np.full(len(errors), seconds)])


def compare(name, problems, *estimators):
    """A row with each measure of each of the `estimators`, which take turns on every link."""
    found = np.array([[estimated(x, estimator) for estimator in estimators] for x in problems])
    cells = []
    for errors, predicted, trusted, seconds in found.transpose(1, 2, 0, 3):
        gaps = db(errors / predicted)[trusted > 0]
        bias = f"{gaps.mean():+.1f}" if len(gaps) else "none"
        counts = len(gaps), (gaps > 3).sum(), (gaps > 6).sum()
        cells.append([f"{db(errors.mean(1)).mean():.2f}", bias, *map(str, counts), f"{seconds.mean():.2f}"])
    row(name, str(errors.size), *(" / ".join(measure) for measure in zip(*cells, strict=True)))


def with_general(module, names):
    estimators = risnet.Joint(), risnet.load_checkpoint("general")
    for name in names:
        compare(name, reference(module).suite(name).values(), *estimators)


def ideal():
    with_general("sites", [name for name in reference("sites").SUITES if name != "walking"])
    with_general("radios", ["rounds", *reference("radios").NEAR])


def bands():
    with_general("radios", reference("radios").WIDEBAND)


def faults():
    with_general("radios", reference("radios").FAULTS | reference("radios").TRAPS)


def hard():
    stress = reference("stress")
    for name in stress.HARD | stress.MISTAKES:
        compare(name, stress.cases(name).values(), risnet.Structured(), risnet.Joint())


def walking():
    errors = []
    for x in reference("sites").suite("walking").values():
        Y, last = x["Y"].astype("c8"), slice(20, None)
        tracked = risnet.Tracker(x["ris_shape"]).update(Y, x["X"], x["phases"])
        alone = estimated({key: x[key][last] if np.ndim(x[key]) == 3 else x[key] for key in x}, "joint")
        errors.append([risnet.score(tracked.means, x)["cascade"][last].mean(), alone[0].mean()])
    row(*(f"{x:.1f}" for x in db(errors).mean(0)))


def peers():
    reference("sites")
    for path in sorted((SHARED / "peers").glob("*.npz")):
        x = dict(np.load(path))
        if "peer_sum_rate" in x:
            row(
                path.stem, f"{x['peer_sum_rate'].mean():.2f}", f"{risnet.configure(x, 1).sum_rate.mean():.2f}"
            )
        else:
            theirs = x.get("peer_lmmse_nmse_cascade", x["peer_nmse_cascade"])
            compare(f"{path.stem} | {db(theirs.mean()):.1f}", [x], "joint", risnet.load_checkpoint("general"))


def calibration():
    """Eight sites, each learned from 16 blocks and used on 12 later ones under constant phases."""
    for level in 80, 95:
        scenario, errors = risnet.RicianScenario(inverse_noise_db=level, sequence="site"), []
        for seed in range(8):
            Y, X, _, shape, _, phases = replace(scenario, phases="random").sample(16, seed).problem
            site = risnet.calibrate(Y.to(torch.complex64), X, phases, shape)
            later, truth = scenario.sample(12, seed, first=16).to(torch.complex64)
            results = (
                risnet.estimate(later.Y, later.X, ris_shape=shape, estimator=estimator, **known)
                for estimator in ("structured", "algorithm1")
                for known in ({"site": site}, {"H_bar": later.H_bar})
            )
            errors.append([risnet.score(x.means, truth)["cascade"].mean() for x in results])
        row(f"{level} dB", *(f"{x:.1f}" for x in db(errors).mean(0)))


if __name__ == "__main__":
    tables = {x.__name__: x for x in (ideal, bands, faults, hard, walking, peers, calibration)}
    warnings.simplefilter("ignore", risnet.ResultWarning)
    torch.set_num_threads(1)
    for name in sys.argv[1:] or tables:
        print(f"\n{name}")
        tables[name]()
