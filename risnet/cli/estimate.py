"""`risnet estimate`."""

import time
import warnings
from pathlib import Path

import torch
from tqdm import tqdm

from risnet import __version__
from risnet.checks.concerns import concerns
from risnet.checks.scoring import errors_of, help_given, problem_for
from risnet.cli.table import print_table
from risnet.config.compose import load_config
from risnet.config.objects import build_estimator, dtype_named, with_checkpoint
from risnet.core.devices import resolve_device
from risnet.core.errors import ResultWarning
from risnet.core.estimate import Estimate
from risnet.core.metrics import LABELS, decibels
from risnet.core.problem import AnyProblem, known_link
from risnet.core.trees import move
from risnet.estimators.base import Estimator
from risnet.io.files import check_output, read_problem, save_result

_BAR = "{l_bar}{bar}| {elapsed}<{remaining}"


@torch.no_grad()
def estimate_with_progress(estimator: Estimator, problem: AnyProblem, label: str = "estimating") -> Estimate:
    draws = len(problem.Y)
    with tqdm(total=draws, desc=label, bar_format=_BAR, leave=False, delay=1, mininterval=1) as bar:
        return estimator(problem, progress=lambda done: bar.update(min(done, draws - bar.n)))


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


def run(overrides: list[str]) -> None:
    config = load_config("estimate", overrides)
    source, device = Path(config["input"]), resolve_device(config["device"])
    node = with_checkpoint(config["estimator"], config["checkpoint"])
    estimator = build_estimator(node).to(device)
    (sample, batched, _), ignored = read_problem(source, dtype_named(config["dtype"]))
    (B, M, T), K, L = sample.problem.Y.shape, sample.problem.X.shape[1], known_link(sample.problem).shape[2]
    default = f"{source.stem}_result{'.mat' if source.suffix.lower() == '.mat' else '.npz'}"
    output = Path(config["output"] or default)
    check_output(output, B * max(M, K) * L * sample.problem.Y.itemsize, source)
    print(f"{source}: {B} draw{'s' * (B > 1)} with M={M}, K={K}, T={T}, L={L}")
    if ignored:
        print(f"Ignored variables: {', '.join(ignored[:12])}{', ...' * (len(ignored) > 12)}")

    problem = move(problem_for(estimator, sample), device)
    start = time.perf_counter()
    on_device = estimate_with_progress(estimator, problem)
    result = move(on_device, "cpu")
    seconds = time.perf_counter() - start
    settings = {**node, **estimator.settings}
    used = {"risnet": __version__, "estimator": settings, "dtype": config["dtype"], "device": str(device)}
    save_result(output, result, used, draws_axis=batched)

    _print_status(estimator, result, seconds)
    if problem.noise_var is None and result.noise_var is not None:
        print(f"Estimated noise variance: {float(result.noise_var.median()):.3g}")
    if help_given(estimator) and sample.truth:
        print(f"These errors had help from the truth: {help_given(estimator)}.")
    _print_errors(errors_of(estimator, result, sample.truth), result.predicted_nmse or {})
    print(f"Wrote {output}", flush=True)
    for concern in concerns(problem, on_device, check_fit=not estimator.ambiguous_scale):
        warnings.warn(concern, ResultWarning, stacklevel=1)
