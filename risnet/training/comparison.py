"""The trained estimator beside its references on fixed validation sets, in TensorBoard.

Each curve is a TensorBoard run of its own, so that all of them share one chart per error.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from torch import nn
from torch.utils.tensorboard import SummaryWriter

from risnet.channels.prior import PriorScenario
from risnet.channels.scenario import Scenario
from risnet.estimators.base import Estimator
from risnet.estimators.baselines.regression import Oracle
from risnet.estimators.message_passing.module import MessagePassing
from risnet.estimators.structured.module import Structured
from risnet.experiments.scoring import bound_of, errors_of, problem_for
from risnet.metrics import LABELS, decibels, score
from risnet.problem import Problem, Sample, move
from risnet.training import figures
from risnet.training.figures import BOUND, CONVERGED, ORACLE, TRAINED, UNTRAINED, Curves


class ValidationSet(NamedTuple):
    """Fixed draws of a scenario, from a stream that neither training nor testing uses."""

    scenario: Scenario
    sample: Sample

    @staticmethod
    def of(scenario: Scenario, draws: int, seed: int) -> "ValidationSet":
        return ValidationSet(
            scenario, move(scenario.sample(draws, seed, stream="validation"), dtype=torch.complex64)
        )


def _mean_db(estimator: nn.Module, sample: Sample) -> dict[str, float]:
    errors = errors_of(estimator, estimator(problem_for(estimator, sample)), sample.truth)
    return {name: float(decibels(error.mean())) for name, error in errors.items() if name != "cascade"}


class Comparison(lightning.Callback):
    """Writes the comparison before training, after each validation, and at the end.

    Args:
        levels: the inverse noise levels to validate at; the charts over steps show the middle one.
        reference_layers: the most iterations of converged Algorithm 1 and of the oracle.
    """

    def __init__(
        self,
        folder: Path,
        scenario: Scenario,
        levels: list[float],
        draws: int,
        seed: int,
        reference_layers: int,
    ) -> None:
        self.folder, self.reference_layers, self.draws, self.seed = folder, reference_layers, draws, seed
        self.sets = [
            ValidationSet.of(replace(scenario, inverse_noise_db=level), draws, seed) for level in levels
        ]
        self.main = self.sets[len(levels) // 2]
        # Errors in dB by set, curve and channel. They are kept in checkpoints, being slow to compute.
        self.references: dict[str, Curves] = {}
        self.first: dict[str, float] = {}
        self.latest: Curves = {}
        self._written_at = -1
        self._writers: dict[str, SummaryWriter] = {}

    def state_dict(self) -> dict[str, Any]:
        return {"references": self.references, "first": self.first}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.references, self.first = state_dict["references"], state_dict["first"]

    def _untrained(self, estimator: Estimator) -> Estimator:
        if isinstance(estimator, MessagePassing):
            return MessagePassing(layers=estimator.layers, tol=0)
        return Structured(**{**estimator.settings, "learnable": False})

    def _curves(self, estimator: Estimator, data: ValidationSet, device: torch.device) -> Curves:
        sample, key = move(data.sample, device), _title(data.scenario)
        if key not in self.references:
            others: dict[str, Estimator] = {UNTRAINED: self._untrained(estimator)}
            constant = not isinstance(sample.problem, Problem) or sample.problem.phases is None
            if constant:
                others[CONVERGED] = MessagePassing(layers=self.reference_layers)
            if isinstance(sample.problem, Problem):
                by_gamp = isinstance(estimator, MessagePassing)
                others[ORACLE] = (
                    Oracle(min(self.reference_layers, 500)) if by_gamp else Structured(oracle=True)
                )
            self.references[key] = {name: _mean_db(other, sample) for name, other in others.items()}
            if bound := bound_of(data.scenario):
                self.references[key][BOUND] = {
                    name: float(decibels(torch.tensor(x))) for name, x in bound.items()
                }
        return {TRAINED: _mean_db(estimator, sample), **self.references[key]}

    @torch.no_grad()
    def _write(self, trainer: lightning.Trainer, module: Any) -> None:
        if not trainer.is_global_zero:
            return
        estimator, step = module.frozen(), trainer.global_step
        charted = [self.main]
        if isinstance(estimator, MessagePassing) and not isinstance(self.main.scenario, PriorScenario):
            charted.append(ValidationSet.of(PriorScenario(), self.draws, self.seed))
        curves = [self._curves(estimator, data, module.device) for data in charted]
        self.latest = curves[0]
        self.first = self.first or self.latest[TRAINED]
        self._write_scalars(charted, curves, step)
        self._write_figures(estimator, module.device, step)
        self._written_at = step
        for writer in self._writers.values():
            writer.flush()

    def _write_scalars(self, charted: list[ValidationSet], curves: list[Curves], step: int) -> None:
        for name in dict.fromkeys(name for found in curves for name in found):
            if name not in self._writers:
                self._writers[name] = SummaryWriter(str(self.folder / name))
            for order, (data, found) in enumerate(zip(charted, curves, strict=True), 1):
                for channel, value in found.get(name, {}).items():
                    tag = f"{order}. {_title(data.scenario)}/{LABELS[channel]} (dB)"
                    self._writers[name].add_scalar(tag, value, step)

    def _write_figures(self, estimator: Estimator, device: torch.device, step: int) -> None:
        sample = move(self.main.sample, device)
        truth = {name: x[:, None] for name, x in sample.truth.items()}
        by_layer = {}
        for name, module in (TRAINED, estimator), (UNTRAINED, self._untrained(estimator)):
            errors = score(module(sample.problem, history=True).history or {}, truth)
            by_layer[name] = {channel: decibels(error.mean(0)).tolist() for channel, error in errors.items()}
        by_noise = {
            data.scenario.inverse_noise_db: self._curves(estimator, data, device) for data in self.sets
        }
        drawn = {
            "error against layer": figures.against_layer(by_layer, self.latest),
            "error against noise": figures.against_noise(by_noise),
            "learned steps": figures.steps(estimator.damping_steps(sample.problem)),
        }
        for title, figure in drawn.items():
            self._writers[TRAINED].add_figure(f"figures/{title}", figure, step)

    def on_train_start(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        if trainer.is_global_zero and isinstance(trainer.logger, TensorBoardLogger):
            self._writers[TRAINED] = trainer.logger.experiment
        if trainer.is_global_zero and not self.references:
            print("Computing the reference curves once, on the validation draws.", flush=True)
        self._write(trainer, module)

    def on_validation_end(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        self._write(trainer, module)

    def on_train_end(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        if trainer.global_step != self._written_at:
            self._write(trainer, module)

    def teardown(self, trainer: lightning.Trainer, module: lightning.LightningModule, stage: str) -> None:
        while self._writers:
            self._writers.popitem()[1].close()


def _title(scenario: Scenario) -> str:
    return f"{type(scenario).__name__.removesuffix('Scenario')} model at {scenario.inverse_noise_db:g} dB"
