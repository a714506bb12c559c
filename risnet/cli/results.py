"""What the commands that take a problem file share: reading it, keeping what is finished, and the report."""

import itertools
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from risnet.api import default_estimator
from risnet.checks.concerns import concerns
from risnet.checks.surface import swapped_sides
from risnet.cli import faults
from risnet.cli.table import print_table
from risnet.config.compose import Config, load_config
from risnet.config.objects import dtype_named, with_checkpoint
from risnet.core.band import Band, places_of
from risnet.core.errors import InputError, ResultWarning
from risnet.core.estimate import Estimate
from risnet.core.interrupts import Interrupted
from risnet.core.metrics import LABELS, decibels
from risnet.core.problem import (
    AngularProblem,
    AnyProblem,
    Problem,
    band_of,
    described,
    lacks_link,
    sizes_of,
    subcarriers_in,
)
from risnet.core.trees import concatenate, select
from risnet.estimators.base import Progress
from risnet.estimators.combs import comb_periods
from risnet.io.assemble import Assembled
from risnet.io.files import SETTINGS, check_output, default_output, read_problem, save_result
from risnet.sites.files import with_site
from risnet.sites.site import Site

CASCADE_ONLY = "H_RB and H_UR are fixed only up to a factor per element, so only the cascade has an error."
_BAR = "{l_bar}{bar}| {elapsed}<{remaining}"


@contextmanager
def progress_bar(draws: int, label: str = "estimating") -> Iterator[Progress]:
    with tqdm(total=draws, desc=label, bar_format=_BAR, leave=False, delay=1, mininterval=1) as bar:
        yield lambda done: bar.update(min(done, draws - bar.n))


def read_input(
    config: Config, site: Site | None = None, blocks: bool = False, known: Config | None = None
) -> Assembled:
    """Read `input=` and say so. With a `site`, or as `blocks`, the file's H_bar is not used.

    `known` are settings that stand where the file has none.
    """
    source, unused, unit = Path(config["input"]), [], "block" if blocks else "draw"

    def adapted(arrays: dict[str, Any]) -> dict[str, Any]:
        if (blocks or site) and arrays.pop("H_bar", None) is not None:
            unused.append("H_bar")
        arrays = (known or {}) | arrays
        return arrays if site is None else with_site(arrays, site)

    settings, dtype = {key: config[key] for key in SETTINGS}, dtype_named(config["dtype"])
    assembled, ignored, renamed = read_problem(
        source, dtype, config["names"], settings, site.arrays if site else known or (), adapted
    )
    B = len(assembled.sample.problem.Y)
    print(f"{source}: {B} {unit}{'s' * (B > 1)} with {described(assembled.sample.problem)}")
    if renamed:
        print(f"Read {', '.join(f'{name} as {key}' for key, name in renamed.items())}")
    for note in assembled.notes:
        print(note)
    if ignored := ignored + unused[:1]:
        print(f"Ignored variables: {', '.join(ignored[:12])}{', ...' * (len(ignored) > 12)}")
    return assembled


def inputs_of(config: Config) -> list[Path]:
    """The files that a command reads, and so must not replace."""
    return [Path(config[key]) for key in ("input", "site", "resume") if config.get(key) is not None]


def estimator_node(command: str, config: Config, overrides: list[str], problem: AnyProblem) -> Config:
    """The estimator that was named, or else the default for this problem."""
    named = any(
        override.lstrip("+").startswith(("estimator=", "estimator._target_=")) for override in overrides
    )
    named = named or config["estimator"]["_target_"] != "risnet.MessagePassing"  # By an experiment's file.
    if named or config["checkpoint"] is not None or default_estimator(problem) == "algorithm1":
        return with_checkpoint(config["estimator"], config["checkpoint"], overrides)
    reason = "there is no H_bar" if lacks_link(problem) else "Algorithm 1 cannot use `phases`"
    reason = reason if band_of(problem) is None else "it takes all subcarriers at once"
    try:
        node = load_config(command, ["estimator=joint", *overrides])["estimator"]
    except InputError as error:
        raise InputError(f"estimator=joint is used, because {reason}, and has an {error}") from None
    print(f"Using estimator=joint, because {reason}.")
    return node


def checked_output(config: Config, problem: AnyProblem, whole_cascade: bool = False) -> Path:
    """The result's file, once it is sure that there is room for it."""
    (M, L, K, T), unit = sizes_of(problem), len(problem.Y) * subcarriers_in(problem) * problem.Y.itemsize
    rows = problem.A_B.shape[2] if isinstance(problem, AngularProblem) else M
    entries = [rows * L, L * K, M * K, M * L * K * whole_cascade]
    output = Path(config["output"] or default_output(Path(config["input"]), "result"))
    # The variances take half as much again, the faults about T + M entries, and the rest up to 480 bytes.
    size = unit * (sum(entries) * 3 // 2 + T + M) + 480 * len(problem.Y)
    check_output(output, unit * max(entries), *inputs_of(config), size=size)
    return output


def _keep(finished: Estimate, assembled: Assembled, output: Path, settings: Config) -> str:
    """Save the first draws of an interrupted run under a new name, and say where."""
    count, draws = len(finished.converged), len(assembled.sample.problem.Y)
    names = (output.with_stem(f"{output.stem}_partial{number or ''}") for number in itertools.count())
    path = next(name for name in names if not name.exists())
    save_result(
        path, select(assembled, slice(count)).whole(finished, always=True), settings, assembled.batched
    )
    return f"the first {count} of {draws} draws are in {path}"


def saved(parts: Iterable[Estimate], assembled: Assembled, output: Path, settings: Config) -> Estimate:
    """All `parts` as one result, which is written. On a signal or no memory, the finished ones are."""
    finished: list[Estimate] = []
    try:
        finished.extend(parts)
        result = concatenate(finished)
        save_result(output, assembled.whole(result, always=True), settings, draws_axis=assembled.batched)
    except Interrupted as error:
        if finished:
            error.kept = _keep(concatenate(finished), assembled, output, settings)
        raise
    except MemoryError:
        if finished:
            warnings.warn(_keep(concatenate(finished), assembled, output, settings), ResultWarning, 1)
        raise
    return result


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
    found, sought = result.H_direct.mean.flatten(1).any(1), ~result.H_direct.var.isnan().flatten(1).all(1)
    if bool(sought.any()):
        what = "A direct path beyond H_direct" if given else "A direct path"
        print(f"{what} was found in {int(found.sum())} of {len(found)} draws.")
    if not bool(sought.all()) and not given:
        print("These pilots and phases cannot tell a direct path from the reflection, so none is assumed.")


def _print_combs(X: torch.Tensor, band: Band) -> None:
    places = torch.tensor(places_of(band))
    sent = torch.zeros(len(X), X.shape[2], int(places.max()) + 1, dtype=torch.bool)
    sent[..., places] = (X != 0).any(3).mT
    if (period := int(comb_periods(sent).max())) > 1:
        span = int(places.max()) / (max(band) - min(band)) / period
        print(
            f"Pilots on a comb fix delays only within {span:.3g} (s, if subcarriers are in Hz). Between its "
            "pilots, a user's channel is right only if its delays lie from -1/4 to 3/4 of that."
        )


def report(
    assembled: Assembled, result: Estimate, errors: dict[str, torch.Tensor], note: str, output: Path
) -> None:
    """Print what was found, a `note` on the `errors` against the truth, those, and the verdicts."""
    problem, B = assembled.sample.problem, len(result.converged)
    if problem.noise_var is None and result.noise_var is not None:
        print(f"Estimated noise variance: {float(result.noise_var.median()):.3g}")
    if "H_direct" in result.channels:
        _print_direct(result, assembled.H_direct is not None)
    if (band := band_of(problem)) is not None:
        _print_combs(problem.X, band)
    if isinstance(problem, Problem):
        for line in faults.lines_of(problem, result):
            print(line)
    predicted = result.predicted_nmse or {}
    if note == CASCADE_ONLY:
        errors, predicted = (
            {k: x for k, x in y.items() if k not in ("H_RB", "H_UR")} for y in (errors, predicted)
        )
    if note:
        print(note)
    _print_errors(errors, predicted)
    print(f"Trusted: {int(result.trusted.sum())} of {B} draw{'s' * (B > 1)}.{faults.basis_of(result)}")
    print(f"Wrote {output}", flush=True)
    for concern in (*concerns(problem, result).values(), *swapped_sides(problem, result)):
        warnings.warn(concern, ResultWarning, stacklevel=1)
