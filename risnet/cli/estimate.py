"""`risnet estimate`."""

import time
from contextlib import closing

from risnet import __version__
from risnet.checks.batches import judged_chunks
from risnet.checks.scoring import errors_of, help_given, problem_for
from risnet.cli.results import (
    CASCADE_ONLY,
    checked_output,
    estimator_node,
    progress_bar,
    read_input,
    report,
    saved,
)
from risnet.config.compose import load_config
from risnet.config.objects import build_estimator, with_checkpoint
from risnet.core.devices import resolve_device
from risnet.core.estimate import Estimate
from risnet.core.trees import move
from risnet.estimators.base import Estimator
from risnet.estimators.baselines.cascade import CascadeEstimator
from risnet.sites.files import load_site


def _print_status(estimator: Estimator, result: Estimate, seconds: float) -> None:
    draws, mean_iterations = len(result.converged), float(result.iterations.double().mean())
    if estimator.fixed_depth:
        print(f"Ran {mean_iterations:.0f} layers in {seconds:.1f} s, with no stopping rule.")
    else:
        failed = int((~result.converged).sum())
        status = f"{failed} of {draws} draws did not converge" if failed else "Every draw converged"
        print(f"{status} ({mean_iterations:.0f} iterations on average, {seconds:.1f} s).")


def run(overrides: list[str]) -> None:
    config = load_config("estimate", overrides)
    device, site = (
        resolve_device(config["device"]),
        None if config["site"] is None else load_site(config["site"]),
    )
    build_estimator(
        with_checkpoint(config["estimator"], config["checkpoint"], overrides)
    )  # Before a long read.
    assembled = read_input(config, site)
    sample, node = assembled.sample, estimator_node("estimate", config, overrides, assembled.sample.problem)
    estimator = build_estimator(node).to(device)
    output = checked_output(config, sample.problem, isinstance(estimator, CascadeEstimator))
    used = {"risnet": __version__, "estimator": {**node, **estimator.settings}, "dtype": config["dtype"]}
    used |= {"device": str(device)} | ({} if site is None else {"site": config["site"]})

    problem, start = move(problem_for(estimator, sample), device), time.perf_counter()
    with (
        progress_bar(len(problem.Y)) as progress,
        closing(judged_chunks(estimator, problem, progress)) as parts,
    ):
        result = saved(parts, assembled, output, used)
    _print_status(estimator, result, time.perf_counter() - start)
    note = ""
    if estimator.cascade_only(problem) or result.factored or (site is not None and not estimator.oracle):
        note = CASCADE_ONLY
    elif help_given(estimator) and sample.truth:
        note = f"These errors had help from the truth: {help_given(estimator)}."
    report(assembled, result, errors_of(estimator, result, sample), note, output)
