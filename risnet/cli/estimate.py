"""`risnet estimate`."""

import itertools
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch
from tqdm import tqdm

from risnet import __version__
from risnet.api import default_estimator
from risnet.checks.concerns import concerns
from risnet.checks.scoring import errors_of, help_given, problem_for
from risnet.checks.trust import judged
from risnet.cli.table import print_table
from risnet.config.compose import Config, load_config
from risnet.config.objects import build_estimator, dtype_named, with_checkpoint
from risnet.core.devices import resolve_device
from risnet.core.errors import InputError, ResultWarning
from risnet.core.estimate import Estimate
from risnet.core.interrupts import Interrupted
from risnet.core.metrics import LABELS, decibels
from risnet.core.problem import AngularProblem, AnyProblem, lacks_link, sizes_of
from risnet.core.trees import concatenate, move, select
from risnet.estimators.base import Estimator, Progress
from risnet.estimators.baselines.cascade import CascadeEstimator
from risnet.io.assemble import Assembled
from risnet.io.files import check_output, default_output, read_problem, save_result

_BAR = "{l_bar}{bar}| {elapsed}<{remaining}"


@contextmanager
def progress_bar(draws: int, label: str = "estimating") -> Iterator[Progress]:
    with tqdm(total=draws, desc=label, bar_format=_BAR, leave=False, delay=1, mininterval=1) as bar:
        yield lambda done: bar.update(min(done, draws - bar.n))


@torch.no_grad()
def _judged_chunks(estimator: Estimator, problem: AnyProblem) -> Iterator[Estimate]:
    """Each chunk's estimate, on the CPU."""
    done = 0
    with progress_bar(len(problem.Y)) as progress:
        for part in estimator.by_chunks(problem, progress=progress):
            first, done = done, done + len(part.converged)
            yield move(judged(select(problem, slice(first, done)), part, estimator), "cpu")


def _result_bytes(estimator: Estimator, problem: AnyProblem) -> tuple[int, int]:
    """About the size of a result's largest variable, and of all of them."""
    (M, L, K, _), unit = sizes_of(problem), len(problem.Y) * problem.Y.itemsize
    rows = problem.A_B.shape[2] if isinstance(problem, AngularProblem) else M
    entries = [rows * L, L * K, M * K, M * L * K * isinstance(estimator, CascadeEstimator)]
    # The variances take half as much again, and a draw's reason up to 256 bytes.
    return unit * max(entries), unit * sum(entries) * 3 // 2 + 320 * len(problem.Y)


def _print_status(estimator: Estimator, result: Estimate, seconds: float) -> None:
    draws, mean_iterations = len(result.converged), float(result.iterations.double().mean())
    if estimator.fixed_depth:
        print(f"Ran {mean_iterations:.0f} layers in {seconds:.1f} s, with no stopping rule.")
    else:
        failed = int((~result.converged).sum())
        print(
            f"{failed} of {draws} draws did not converge "
            f"({mean_iterations:.0f} iterations on average, {seconds:.1f} s)."
        )


def _print_errors(errors: dict[str, torch.Tensor], predicted: dict[str, torch.Tensor]) -> None:
    def cells(x: torch.Tensor | None) -> list[str]:
        return ["", ""] if x is None else [f"{decibels(x.mean()):.2f}", f"{decibels(x.quantile(0.5)):.2f}"]

    columns = [(title, found) for title, found in (("", errors), ("predicted ", predicted)) if found]
    if columns:
        names = [name for name in LABELS if name in errors or name in predicted]
        rows = [
            [LABELS[name], *(cell for _, found in columns for cell in cells(found.get(name)))]
            for name in names
        ]
        print_table(["dB", *(title + kind for title, _ in columns for kind in ("mean", "median"))], rows)


def _print_direct(result: Estimate, given: bool) -> None:
    found, sought = result.H_direct.mean.flatten(1).any(1), ~result.H_direct.var[:, 0, 0].isnan()
    if bool(sought.any()):
        what = "A direct path beyond H_direct" if given else "A direct path"
        print(f"{what} was found in {int(found.sum())} of {len(found)} draws.")
    if not bool(sought.all()) and not given:
        print("These pilots and phases cannot tell a direct path from the reflection, so none is assumed.")


def _estimator_node(config: Config, overrides: list[str], problem: AnyProblem) -> Config:
    """The estimator that was named, or else the default for this problem."""
    named = any(
        override.lstrip("+").startswith(("estimator=", "estimator._target_=")) for override in overrides
    )
    if named or config["checkpoint"] is not None or default_estimator(problem) == "algorithm1":
        return with_checkpoint(config["estimator"], config["checkpoint"])
    reason = "there is no H_bar" if lacks_link(problem) else "Algorithm 1 cannot use `phases`"
    try:
        node = load_config("estimate", ["estimator=joint", *overrides])["estimator"]
    except InputError as error:
        raise InputError(f"estimator=joint is used, because {reason}, and has an {error}") from None
    print(f"Using estimator=joint, because {reason}.")
    return node


def _keep(finished: Estimate, assembled: Assembled, output: Path, settings: Config) -> str:
    """Save the first draws of an interrupted run under a new name, and say where."""
    count, draws = len(finished.converged), len(assembled.sample.problem.Y)
    names = (output.with_stem(f"{output.stem}_partial{number or ''}") for number in itertools.count())
    path = next(name for name in names if not name.exists())
    save_result(
        path, select(assembled, slice(count)).whole(finished, always=True), settings, assembled.batched
    )
    return f"the first {count} of {draws} draws are in {path}"


def run(overrides: list[str]) -> None:
    config = load_config("estimate", overrides)
    source, device = Path(config["input"]), resolve_device(config["device"])
    build_estimator(with_checkpoint(config["estimator"], config["checkpoint"]))  # Before a long read.
    assembled, ignored = read_problem(source, dtype_named(config["dtype"]))
    sample, (M, L, K, T) = assembled.sample, sizes_of(assembled.sample.problem)
    B = len(sample.problem.Y)
    output = Path(config["output"] or default_output(source, "result"))
    print(f"{source}: {B} draw{'s' * (B > 1)} with M={M}, K={K}, T={T}, L={L}")
    if ignored:
        print(f"Ignored variables: {', '.join(ignored[:12])}{', ...' * (len(ignored) > 12)}")
    node = _estimator_node(config, overrides, sample.problem)
    estimator = build_estimator(node).to(device)
    largest, whole = _result_bytes(estimator, sample.problem)
    check_output(output, largest, source, size=whole)
    settings = {**node, **estimator.settings}
    used = {"risnet": __version__, "estimator": settings, "dtype": config["dtype"], "device": str(device)}

    problem, start = move(problem_for(estimator, sample), device), time.perf_counter()
    parts: list[Estimate] = []
    try:
        for part in _judged_chunks(estimator, problem):
            parts.append(part)
        result, seconds = concatenate(parts), time.perf_counter() - start
        save_result(output, assembled.whole(result, always=True), used, draws_axis=assembled.batched)
    except Interrupted as error:
        if parts:
            error.kept = _keep(concatenate(parts), assembled, output, used)
        raise

    _print_status(estimator, result, seconds)
    if problem.noise_var is None and result.noise_var is not None:
        print(f"Estimated noise variance: {float(result.noise_var.median()):.3g}")
    if "H_direct" in result.channels:
        _print_direct(result, assembled.H_direct is not None)
    if estimator.cascade_only(problem):
        print("H_RB and H_UR are fixed only up to a factor per element, so only the cascade has an error.")
    elif help_given(estimator) and sample.truth:
        print(f"These errors had help from the truth: {help_given(estimator)}.")
    _print_errors(errors_of(estimator, result, sample), result.predicted_nmse or {})
    print(f"Trusted: {int(result.trusted.sum())} of {B} draw{'s' * (B > 1)}.")
    print(f"Wrote {output}", flush=True)
    for concern in concerns(problem, result).values():
        warnings.warn(concern, ResultWarning, stacklevel=1)
