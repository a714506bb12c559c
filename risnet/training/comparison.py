"""The trained estimator beside its references on fixed validation sets, in TensorBoard.

Each curve is a TensorBoard run of its own, so that all of them share one chart per error.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from torch.utils.tensorboard import SummaryWriter

from risnet.channels.prior import PriorScenario
from risnet.channels.scenario import Scenario
from risnet.checks.scoring import problem_for
from risnet.core.estimate import Estimate
from risnet.core.metrics import LABELS, decibels
from risnet.core.problem import Sample
from risnet.core.trees import move
from risnet.estimators.base import Estimator
from risnet.estimators.message_passing.module import MessagePassing
from risnet.estimators.message_passing.scaling import suits_algorithm1
from risnet.training import figures, objective
from risnet.training.figures import BOUND, CONVERGED, ORACLE, TRAINED, UNTRAINED, Curves
from risnet.training.pilots import HeldOutPilots


class ValidationSet(NamedTuple):
    """Fixed draws of a scenario, from a stream that neither training nor testing uses."""

    scenario: Scenario
    sample: Sample

    @staticmethod
    def of(scenario: Scenario, draws: int, seed: int) -> "ValidationSet":
        return ValidationSet(
            scenario, move(scenario.sample(draws, seed, stream="validation"), dtype=torch.complex64)
        )


def _mean_db(estimator: Estimator, sample: Sample, estimate: Estimate | None = None) -> dict[str, float]:
    """The errors that are charted. `estimate` is the estimator's result, if that is at hand."""
    errors = objective.charted(estimator, estimate or estimator(problem_for(estimator, sample)), sample)
    return {name: float(decibels(error.mean())) for name, error in errors.items()}


def _by_layer(estimate: Estimate, sample: Sample) -> dict[str, list[float]]:
    """Each layer's mean errors in dB; empty for an estimator without a history."""
    return {
        name: decibels(error.mean(0)).tolist() for name, error in objective.by_layer(estimate, sample).items()
    }


class Comparison(lightning.Callback):
    """Writes the comparison before training, after each validation, and at the end.

    Args:
        levels: the inverse noise levels to validate at; the charts over steps show the middle one.
        reference_layers: the most iterations of converged Algorithm 1 and of the oracle. None leaves
            them out, and the prior model too.
    """

    def __init__(
        self,
        folder: Path,
        estimator: Estimator,
        scenario: Scenario,
        levels: list[float],
        draws: int,
        seed: int,
        reference_layers: int | None,
    ) -> None:
        self.folder, self.reference_layers, self.draws = folder, reference_layers, draws
        self.untrained = estimator.untrained().eval()
        self.sets = [
            ValidationSet.of(replace(scenario, inverse_noise_db=level), draws, seed) for level in levels
        ]
        self.main = self.sets[len(levels) // 2]
        # The replica bound speaks of message passing on the prior model, so that is charted as well.
        with_bound = isinstance(estimator, MessagePassing) and not scenario.bound() and reference_layers
        self.beside = [ValidationSet.of(PriorScenario(), draws, seed)] if with_bound else []
        # Errors in dB by set, curve and channel. They are kept in checkpoints, being slow to compute.
        self.references: dict[str, Curves] = {}
        self.first: dict[str, float] = {}
        self.latest: Curves = {}
        self.by_step: dict[int, dict[str, float]] = {}
        self._untrained_by_layer: dict[str, list[float]] | None = None
        self._writers: dict[str, SummaryWriter] = {}

    def state_dict(self) -> dict[str, Any]:
        return {"references": self.references, "first": self.first, "by_step": self.by_step}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.references, self.first = state_dict["references"], state_dict["first"]
        self.by_step = state_dict.get("by_step", {})

    def _references(self, data: ValidationSet, sample: Sample) -> Curves:
        """The curves that no training changes. They are computed once."""
        key = _title(data.scenario)
        known, others = self.references.setdefault(key, {}), {UNTRAINED: self.untrained}
        if self.reference_layers is not None:
            if suits_algorithm1(sample.problem):
                others[CONVERGED] = MessagePassing(layers=self.reference_layers)
            if "H_RB" in sample.truth and (oracle := self.untrained.as_oracle(self.reference_layers)):
                others[ORACLE] = oracle
        for name, other in others.items():
            if name not in known:
                known[name] = _mean_db(other.to(sample.problem.Y.device), sample)
        if BOUND not in known and (bound := data.scenario.bound()):
            known[BOUND] = {name: float(decibels(torch.tensor(x))) for name, x in bound.items()}
        return known

    @torch.no_grad()
    def _write(self, trainer: lightning.Trainer, module: Any) -> None:
        if not trainer.is_global_zero:
            return
        estimator, step, device = module.frozen(), trainer.global_step, module.device
        main = move(self.main.sample, device)
        validated = dict(zip(map(id, module.sets), module.validated(), strict=True))
        estimate, curves = validated[id(self.main.sample)], {}
        for data in (*self.sets, *self.beside):
            sample = move(data.sample, device)
            trained = _mean_db(estimator, sample, validated.get(id(data.sample)))
            curves[_title(data.scenario)] = {TRAINED: trained, **self._references(data, sample)}
        self.latest = curves[_title(self.main.scenario)]
        self.first, self.by_step[step] = self.first or self.latest[TRAINED], self.latest[TRAINED]
        self._write_scalars(
            {_title(x.scenario): curves[_title(x.scenario)] for x in (self.main, *self.beside)}, step
        )

        if self._untrained_by_layer is None:
            self._untrained_by_layer = _by_layer(self.untrained.to(device)(main.problem, history=True), main)
        by_layer = {TRAINED: _by_layer(estimate, main), UNTRAINED: self._untrained_by_layer}
        by_noise = {data.scenario.inverse_noise_db: curves[_title(data.scenario)] for data in self.sets}
        drawn = {"error against noise": figures.against_noise(by_noise)} if len(by_noise) > 1 else {}
        if all(by_layer.values()):
            drawn["error against layer"] = figures.against_layer(by_layer, self.latest)
        if steps := estimator.damping_steps(main.problem):
            drawn["learned steps"] = figures.steps(steps)
        for title, figure in drawn.items():
            self._writers[TRAINED].add_figure(f"figures/{title}", figure, step)
        for writer in self._writers.values():
            writer.flush()

    def _write_scalars(self, charts: dict[str, Curves], step: int) -> None:
        for order, (title, curves) in enumerate(charts.items(), 1):
            for name, errors in curves.items():
                if name not in self._writers:
                    self._writers[name] = SummaryWriter(str(self.folder / name))
                for channel, value in errors.items():
                    self._writers[name].add_scalar(f"{order}. {title}/{LABELS[channel]} (dB)", value, step)

    def on_train_start(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        if trainer.is_global_zero and isinstance(trainer.logger, TensorBoardLogger):
            self._writers[TRAINED] = trainer.logger.experiment
        if trainer.is_global_zero and self.reference_layers is None:
            print("This run ends before its first validation, so the slow reference curves are left out.")
        elif trainer.is_global_zero and not self.references:
            print("Computing the reference curves once, on the validation draws.", flush=True)
        self._write(trainer, module)

    def on_validation_end(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        self._write(trainer, module)

    def on_train_end(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        if trainer.global_step not in self.by_step:
            self._write(trainer, module)

    def teardown(self, trainer: lightning.Trainer, module: lightning.LightningModule, stage: str) -> None:
        while self._writers:
            self._writers.popitem()[1].close()


def _title(scenario: Scenario) -> str:
    if isinstance(scenario, HeldOutPilots):
        return "Held-out pilots"
    return f"{type(scenario).__name__.removesuffix('Scenario')} model at {scenario.inverse_noise_db:g} dB"
