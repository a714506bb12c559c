"""`risnet demo`."""

import time
from pathlib import Path

import torch

from risnet import MessagePassing, RicianScenario, Structured, load_checkpoint, score
from risnet.cli.estimate import estimate_with_progress
from risnet.cli.table import print_table
from risnet.config.compose import load_config
from risnet.core.devices import resolve_device
from risnet.core.errors import check_choice
from risnet.core.metrics import LABELS, decibels
from risnet.core.trees import move
from risnet.experiments import style
from risnet.io.atomic import check_writable


def run(overrides: list[str]) -> None:
    config = load_config("demo", overrides)
    output, device, scenario = Path(config["output"]), resolve_device(config["device"]), RicianScenario()
    check_choice("the suffix of output", output.suffix.lower(), (".png", ".pdf", ".svg"))
    problem, truth = move(scenario.sample(config["draws"], config["seed"]), device, torch.complex64)
    check_writable(output)
    title = f"{len(problem.Y)} draws of the paper's Rician scenario at {scenario.inverse_noise_db:g} dB"
    print(f"{title}: M={scenario.M}, K={scenario.K}, T={scenario.T}, L={scenario.L}")

    figure, axes = style.panels(1, 2)
    rows = []
    for name, estimator in (
        ("algorithm1", MessagePassing()),
        ("unfolded", load_checkpoint()),
        ("structured", Structured()),
    ):
        start = time.perf_counter()
        result = estimate_with_progress(estimator.to(device), problem, name)
        errors = move(score(result.means, truth), "cpu")
        seconds = time.perf_counter() - start
        means = (f"{decibels(error.mean()):.1f}" for error in errors.values())
        rows.append([name, *means, f"{result.iterations.double().mean():.0f}", f"{seconds:.1f}"])
        for panel, channel in zip(axes, truth, strict=True):
            values = decibels(errors[channel])
            panel.plot(
                range(1, len(values) + 1),
                values,
                label=name,
                **{**style.look(name), "linestyle": "", "markersize": 6},
            )
            panel.set(xlabel="draw", ylabel=f"{LABELS[channel]} (dB)")
    print_table(
        ["estimator", *(f"{LABELS[channel]} (dB)" for channel in errors), "iterations", "seconds"], rows
    )
    figure.suptitle(title)
    style.legend_below(figure)
    style.save(figure, output)
    print(f"Wrote {output}")
