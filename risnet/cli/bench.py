"""`risnet bench`."""

import json
from collections.abc import Iterator
from itertools import starmap
from pathlib import Path
from typing import Any

import torch
from threadpoolctl import threadpool_limits

from risnet.cli.table import print_table
from risnet.config.compose import Config, load_config
from risnet.core.devices import name_of, resolve_device, threads
from risnet.core.errors import check_choice, check_count, check_flags
from risnet.estimators.joint.module import Joint
from risnet.estimators.message_passing.execution import compiler_works
from risnet.experiments.benchmark import counts, joint, memory, timing
from risnet.experiments.benchmark.sizes import SCALING, SCALING_LAYERS, SIZES, Size, pilots_alone
from risnet.io.atomic import check_writable, write_text

FORMAT_VERSION = 1
_PARTS = ("iteration", "accuracy", "memory")


def _listed(name: str, value: Any, choices: Any) -> list[str]:
    values = value if isinstance(value, list) else [value]
    for entry in values:
        check_choice(f"an entry of {name}", entry, choices)
    return values


def _time(name: str, config: Config, device: torch.device, with_accuracy: bool) -> dict[str, Any]:
    times = timing.per_iteration(SIZES[name], device, config["repeats"], config["compile"])
    if config["compile"] and not compiler_works(device.type == "cpu"):
        del times["compiled"]
    rows = [
        [key, f"{x * 1e6:.0f}", f"{x / times['floor']:.2f}", f"{times['numpy'] / x:.1f}"]
        for key, x in times.items()
    ]
    print_table([f"{name}: one iteration", "us per draw", "times the floor", "speed-up on NumPy"], rows)
    print(flush=True)
    if not with_accuracy:
        return {"iteration_seconds": times}
    arrivals = timing.to_accuracy(SIZES[name], device, "compiled" in times, config["repeats"])
    baseline = arrivals[1].seconds
    rows = [
        [
            x.setting,
            f"{x.iterations:.0f}",
            f"{x.error_db:.2f}",
            f"{x.seconds * 1e3:.1f}",
            f"{baseline / x.seconds:.1f}" if x.reached else "not reached",
        ]
        for x in arrivals
    ]
    print_table(
        [
            f"{name}: to within {timing.MARGIN_DB} dB",
            "iterations",
            "error (dB)",
            "ms per draw",
            "speed-up on NumPy",
        ],
        rows,
    )
    print(flush=True)
    return {"iteration_seconds": times, "accuracy": [x._asdict() for x in arrivals]}


def _time_joint(name: str, config: Config, device: torch.device, parts: list[str]) -> dict[str, Any]:
    tables: dict[str, tuple[str, Iterator[Size], Joint]] = {
        "accuracy": ("to its stopping rule", starmap(pilots_alone, joint.USUAL), Joint()),
        "iteration": (
            "against L, T and K",
            starmap(pilots_alone, SCALING),
            Joint(SCALING_LAYERS, tol=0),
        ),
    }
    if name == "ofdm":
        tables = {"accuracy": ("on 64 subcarriers", iter([SIZES[name]]), Joint())}
    report: dict[str, Any] = {}
    for part in (part for part in tables if part in parts):
        title, sizes, estimator = tables[part]
        found = [joint.timing(size, estimator, device, config["repeats"]) for size in sizes]
        rows = [
            [
                "{}x{}".format(*x.ris_shape) + ", in rounds" * x.rounds,
                x.T,
                x.K,
                f"{x.layers:.0f}",
                f"{x.error_db:.1f}",
                f"{x.seconds:.2f}",
                f"{x.seconds / x.floor:.1f}",
            ]
            for x in found
        ]
        print_table(
            [f"joint: {title}", "T", "K", "layers", "cascade (dB)", "s per draw", "times its products"], rows
        )
        print(flush=True)
        report[part] = [x._asdict() for x in found]
    if name == "joint" and "accuracy" in parts and device.type == "cpu" and torch.get_num_threads() > 1:
        report["threads"] = taken = joint.by_threads(torch.get_num_threads(), config["repeats"])
        rows = [[count, f"{x:.3f}", f"{taken[1] / x:.2f}"] for count, x in taken.items()]
        print_table(["joint: a batch on so many threads", "s per draw", "speed-up"], rows)
        print(flush=True)
    return report


def _memory(name: str, config: Config, device: torch.device, count: int) -> dict[str, Any]:
    found = {case: memory.footprint(case, device, count) for case in memory.cases(name, config["compile"])}
    rows = [
        [
            case.label,
            *case[2:4],
            f"{x.seconds:.2f}",
            f"{x.peak / 1e6:.0f}",
            f"{x.working / 1e6:.0f}",
        ]
        for case, x in found.items()
    ]
    print_table([f"{name}: memory", "draws", "layers", "seconds", "peak (MB)", "working (MB)"], rows)
    print(flush=True)
    return {"memory": [case._asdict() | x._asdict() for case, x in found.items()]}


def _counts(device: torch.device) -> dict[str, Any]:
    found = {name: counts.per_layer(name, device) for name in counts.CASES}
    rows = [
        [
            name,
            f"{x.operations:.0f}",
            f"{x.reads:g}",
            ", ".join(f"{n:g} {kind}" for kind, n in x.factorisations.items()),
        ]
        for name, x in found.items()
    ]
    print_table(["an eager layer at a fixed depth", "operations", "host reads", "factorisations"], rows)
    print(flush=True)
    return {name: x._asdict() for name, x in found.items()}


def run(overrides: list[str]) -> None:
    config = load_config("bench", overrides)
    sizes, parts = _listed("sizes", config["sizes"], SIZES), _listed("parts", config["parts"], _PARTS)
    check_flags(compile=config["compile"], counts=config["counts"])
    check_count("repeats", config["repeats"])
    device = resolve_device(config["device"])
    count = (
        torch.get_num_threads() if config["threads"] is None else check_count("threads", config["threads"])
    )
    if config["output"] is not None:
        check_writable(Path(config["output"]))
    machine = f"{name_of(device)}, {count} threads, PyTorch {torch.__version__}, complex64"
    print(f"{machine}\n", flush=True)

    report: dict[str, Any] = {"format_version": FORMAT_VERSION, "machine": machine}

    def save() -> None:
        if config["output"] is not None:
            write_text(Path(config["output"]), json.dumps(report, indent=1))

    if config["counts"]:
        report["counts"] = _counts(device)
        save()
    for name in sizes:
        report[name] = {}
        if name != "ris32" and {"iteration", "accuracy"} & set(parts):
            with torch.no_grad(), threads(count), threadpool_limits(count):
                if name in ("joint", "ofdm"):
                    report[name] |= _time_joint(name, config, device, parts)
                else:
                    report[name] |= _time(name, config, device, "accuracy" in parts)
        if "memory" in parts:
            report[name] |= _memory(name, config, device, count)
        save()
