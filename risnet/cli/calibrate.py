"""`risnet calibrate`."""

import math
import time
import warnings
from pathlib import Path

from risnet.cli.results import read_input
from risnet.config.compose import load_config
from risnet.core.devices import resolve_device
from risnet.core.errors import ResultWarning
from risnet.core.trees import move
from risnet.estimators.base import narrowband
from risnet.io.files import check_output, default_output
from risnet.sites.calibration import calibrated, doubts, needing_phases
from risnet.sites.files import save_site


def run(overrides: list[str]) -> None:
    config = load_config("calibrate", overrides)
    source, device = Path(config["input"]), resolve_device(config["device"])
    with needing_phases():
        problem = narrowband(read_input(config, blocks=True).sample.problem, "calibration")
    output = Path(config["output"] or default_output(source, "site"))
    check_output(output, 24 * problem.Y.shape[1] * problem.ris.size, source)
    start = time.perf_counter()
    site = calibrated(move(problem, device), config["mend"])
    save_site(output, site)
    print(f"Learned H_bar in {time.perf_counter() - start:.1f} s, up to a factor per element.")
    print(f"Predicted NMSE of H_bar: {10 * math.log10(site.predicted_nmse + 1e-30):.1f} dB")
    print(f"Rician factor: {site.kappa:.3g}. Noise variance: {site.noise_var:.3g}")
    print(f"Wrote {output}", flush=True)
    for doubt in doubts(site):
        warnings.warn(doubt, ResultWarning, stacklevel=1)
