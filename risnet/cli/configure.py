"""`risnet configure`."""

import time
from pathlib import Path

from risnet import __version__
from risnet.api import check_link_options
from risnet.config.compose import load_config
from risnet.control.rate import check_snr
from risnet.control.search import configuration
from risnet.core.devices import resolve_device
from risnet.core.faults import Faults
from risnet.core.trees import move
from risnet.io.downlink import check_weights, read_downlink, save_configuration
from risnet.io.files import check_output, default_output

_OF_A_RESULT = (
    "converged",
    "iterations",
    "diverged",
    "trusted",
    "reason",
    "settings",
    "predicted_nmse_",
    "cascade",
    "tested",
    "held_out_ratio",
    *Faults._fields,
)


def run(overrides: list[str]) -> None:
    config = load_config("configure", overrides)
    source, device = Path(config["input"]), resolve_device(config["device"])
    check_link_options(config["power"], config["bits"])
    link, laid, unused = read_downlink(
        source, *(config[key] for key in ("noise_var", "names", "bits", "axes"))
    )
    check_snr(link, config["power"])
    (B, *band, M, L), K = link.H_RB.shape, link.H_UR.shape[-1]
    weights, output = (
        check_weights(config["weights"], K),
        Path(config["output"] or default_output(source, "configuration")),
    )
    check_output(output, B * max(link.H_direct[0].numel(), L) * link.H_RB.itemsize, source)
    direct = "with" if bool(link.H_direct.any()) else "without"
    sizes = f"M={M}, K={K}, L={L}" + "".join(f", F={F}" for F in band)
    print(f"{source}: {B} draw{'s' * (B > 1)} with {sizes}, {direct} a direct path", flush=True)
    for note in laid.notes:
        print(note)
    if link.response is not None:
        print("The elements are taken to have the fitted response. theta is what to set them to.")
    if ignored := [name for name in unused if not name.startswith(_OF_A_RESULT)]:
        print(f"Ignored variables: {', '.join(ignored)}")

    start = time.perf_counter()
    found = move(configuration(move(link, device), config["power"], weights, config["bits"]), "cpu")
    seconds = time.perf_counter() - start
    settings = {key: config[key] for key in ("power", "noise_var", "weights", "bits")}
    save_configuration(output, found, {"risnet": __version__, **settings}, laid.batched)
    kind = "Mean sum rate" if weights is None else "Mean weighted sum rate"
    kind += " over the band" * len(band)
    rate = float(found.sum_rate.mean())
    print(f"{kind}: {rate:.4g} bit/s/Hz, if the channels are as given ({seconds:.1f} s).")
    if any(bool(x.any()) for x in (link.H_RB_var, link.H_UR_var, link.H_direct_var)):
        print(f"With their errors counted as interference: {float(found.guarded_rate.mean()):.4g} bit/s/Hz.")
    print(f"Wrote {output}")
