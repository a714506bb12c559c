"""`risnet check`."""

import math
import platform

import torch
from tqdm import tqdm

from risnet import __version__
from risnet.cli.table import print_table
from risnet.config.compose import load_config
from risnet.core.devices import name_of, resolve_device, rounds_products
from risnet.core.errors import check_count, check_flags
from risnet.experiments import parity


def _shown(value: float, form: str) -> str:
    return "" if math.isnan(value) else format(value, form)


def run(overrides: list[str]) -> int:
    config = load_config("check", overrides)
    device, draws = resolve_device(config["device"]), check_count("draws", config["draws"])
    check_flags(compile=config["compile"])
    cases = parity.cases(config["compile"])
    for case in cases:
        case.scenario.check_draws(draws)
    print(f"risnet {__version__}, Python {platform.python_version()}, {platform.platform()}")
    print(f"PyTorch {torch.__version__}, CUDA {torch.version.cuda}, {torch.get_num_threads()} threads")
    print(f"{device}: {name_of(device)}, TF32 {'on' if rounds_products(device) else 'off'}, {draws} draws\n")
    found = [parity.finding(case, device, draws) for case in tqdm(cases, leave=False, delay=1, mininterval=1)]
    rows = [
        [
            x.name, _shown(x.on_cpu, ".2f"), _shown(x.on_device, ".2f"), _shown(x.gradient_gap, ".0e"),
            _shown(1e3 * x.seconds, ".1f"), "FAILED" if x.fault else "ok",
        ]
        for x in found
    ]  # fmt: skip
    print_table(["", "CPU (dB)", "device (dB)", "gradient gap", "ms per draw", ""], rows)
    failed = [x for x in found if x.fault]
    for finding in failed:
        print(f"{finding.name}: {finding.fault}")
    print(f"\n{len(found) - len(failed)} of {len(found)} agree with the CPU.")
    return int(bool(failed))
