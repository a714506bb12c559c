"""The LightningModule around a learnable estimator."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import lightning
import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from risnet.core.estimate import Estimate
from risnet.core.problem import Sample
from risnet.core.trees import move
from risnet.estimators.base import Estimator
from risnet.estimators.domain import Domain
from risnet.estimators.joint.engine import is_retired
from risnet.io.checkpoints import describe, rebuild
from risnet.training.objective import loss_of, relapse
from risnet.training.stream import ChannelStream

_WARM_UP_STEPS = 10
_LEAST_RATE = 0.02
# The average weighs about the last one in so many of the steps so far.
_AVERAGED = 8


class Validation(NamedTuple):
    """The averaged weights after a step, as a checkpoint describes them, and their validation loss."""

    step: int
    loss: float
    record: dict[str, Any]


class Batch:
    """A sample that Lightning leaves alone: rebuilding its tuples would lose the problem's geometry."""

    def __init__(self, sample: Sample) -> None:
        self.sample = sample


class Unfolding(lightning.LightningModule):
    """Trains `estimator` on `stream` with Adam. A step with a non-finite gradient is skipped and counted.

    The learning rate depends on the step alone, so a finished run can be extended. What is validated and
    saved is a running average of the weights and buffers, since Adam's own wander from step to step.

    Args:
        validation: the sets whose mean loss chooses the weights to keep.
    """

    def __init__(
        self,
        estimator: Estimator,
        stream: ChannelStream,
        validation: list[Sample],
        domain: Domain,
        config: dict[str, Any],
    ) -> None:
        super().__init__()
        self.estimator, self.stream, self.sets = estimator, stream, validation
        self.domain, self.config = domain, config
        self.skipped_steps = self.first_step = 0
        self._average: dict[str, Tensor] = {}
        self._best: Validation | None = None
        self._last: Validation | None = None
        self._validated: tuple[int, list[Estimate]] | None = None
        self._fine_tunes = estimator.trained_on is not None
        estimator.prepare_training()

    @property
    def validation(self) -> Sample:
        """The set in the middle of the noise range."""
        return self.sets[len(self.sets) // 2]

    def averaged(self) -> dict[str, Any]:
        """What a checkpoint says of the estimator with the averaged weights."""
        return describe(self.estimator, self.domain, self.config, self._average)

    def kept(self) -> Validation:
        """The best of the validated weights, or the present ones while none are."""
        last = self._last if self._last and self._last.step == self.global_step else None
        found = [x for x in (self._best, last) if x is not None]
        return min(
            found, key=lambda x: x.loss, default=Validation(self.global_step, math.inf, self.averaged())
        )

    def frozen(self) -> Estimator:
        """An eager copy with the averaged weights: validation is too short to repay compiling its shapes."""
        return rebuild(self.averaged()).to(self.device)

    @torch.no_grad()
    def validated(self) -> list[Estimate]:
        """Each set's estimate, computed once for each step. That of `validation` has its history."""
        if self._validated is None or self._validated[0] != self.global_step:
            estimator = self.frozen()
            found = [estimator(move(x.problem, self.device), history=x is self.validation) for x in self.sets]
            self._validated = self.global_step, found
        return self._validated[1]

    def _validation(self) -> Validation:
        losses = torch.stack(
            list(map(self._loss, self.validated(), (move(x, self.device) for x in self.sets)))
        )
        return Validation(self.global_step, float(losses.mean().nan_to_num(math.inf)), self.averaged())

    def finish(self) -> None:
        """Let the last step compete too.

        A run that is extended does not remember that step, as an unbroken one would not have stopped there.
        """
        self._last = self._validation()

    def on_train_start(self) -> None:
        if self._fine_tunes and self.global_step == 0:  # The weights that it starts from compete too.
            self._best = self._validation()

    def train_dataloader(self) -> DataLoader[Sample]:
        first = self.first_step * self.trainer.accumulate_grad_batches
        stream = replace(self.stream, first_batch=first, rank=self.global_rank, ranks=self.trainer.world_size)
        return DataLoader(stream, batch_size=None, collate_fn=Batch)  # type: ignore[arg-type]

    def val_dataloader(self) -> DataLoader[Sample]:
        batches: Any = [self.validation]
        return DataLoader(batches, batch_size=None, collate_fn=Batch)  # type: ignore[arg-type]

    def transfer_batch_to_device(self, batch: Batch, device: torch.device, dataloader_idx: int) -> Batch:
        return Batch(move(batch.sample, device))

    def _loss(self, estimate: Estimate, sample: Sample) -> Tensor:
        return loss_of(estimate, sample.truth, self.estimator.cascade_only(sample.problem))

    def on_train_batch_start(self, batch: Batch, batch_idx: int) -> None:
        """Any dropout depends on the step alone, as the draws do, so that a run repeats and resumes."""
        place = self.global_step, batch_idx % self.trainer.accumulate_grad_batches, self.global_rank
        torch.manual_seed(
            int(np.random.SeedSequence(self.config["seed"], spawn_key=place).generate_state(1)[0])
        )

    def training_step(self, batch: Batch) -> Tensor:
        problem, truth = batch.sample
        watched = self.estimator.may_blow_up and self.estimator.fixed_depth and "H_RB" in truth
        estimate = self.estimator(problem, history=watched)
        loss = self._loss(estimate, batch.sample) + relapse(estimate, truth)
        self.log("training/loss", loss, prog_bar=True, batch_size=len(problem.Y))
        self.log("training/skipped steps", float(self.skipped_steps), batch_size=1)
        # DDP waits for a gradient of every weight, and a problem may leave some unused.
        return loss + 0 * sum(weight.sum() for weight in self.parameters())

    def validation_step(self, batch: Batch) -> None:
        found = self._validation()
        self.log(
            "training/validation loss", found.loss, batch_size=len(batch.sample.problem.Y), sync_dist=True
        )
        if self._best is None or found.loss < self._best.loss:
            self._best = found

    def optimizer_step(self, *arguments: Any, **options: Any) -> None:
        skipped, share = self.skipped_steps, min(1, _AVERAGED / (self.global_step + 1))
        super().optimizer_step(*arguments, **options)
        if self.skipped_steps == skipped:
            self._average = {
                name: self._average.get(name, x).to(x).lerp(x, share)
                for name, x in self.estimator.state_dict().items()
                if x.is_floating_point() or x.is_complex()
            }

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # Gradients are averaged over ranks by now, so all ranks skip together.
        if not all(bool(p.grad.isfinite().all()) for p in self.parameters() if p.grad is not None):
            self.skipped_steps += 1
            optimizer.zero_grad(set_to_none=True)

    def configure_optimizers(self) -> Any:
        def factor(step: int) -> float:
            return min(1, (step + 1) / _WARM_UP_STEPS) * max(
                0.5 ** (step / self.config["half_life"]), _LEAST_RATE
            )

        optimizer = torch.optim.Adam(self.parameters(), self.config["learning_rate"], betas=(0.9, 0.99))
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["risnet"] = self.kept().record
        checkpoint["skipped_steps"], checkpoint["average"] = self.skipped_steps, self._average
        checkpoint["best"], checkpoint["last"] = (x and x._asdict() for x in (self._best, self._last))

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.skipped_steps, self.first_step = checkpoint["skipped_steps"], checkpoint["global_step"]
        # Format version 1 has none of these.
        self._average = checkpoint.get("average", checkpoint["risnet"]["weights"])
        self._best, self._last = (x and Validation(**x) for x in map(checkpoint.get, ("best", "last")))
        # Up to version 2 a schedule has more weights, whose share of Adam's state must go with them.
        buffers = dict(self.named_buffers())
        names = [name for name in checkpoint["state_dict"] if name not in buffers]
        for optimizer in checkpoint["optimizer_states"]:
            for index in (index for index, name in enumerate(names) if is_retired(name)):
                optimizer["param_groups"][0]["params"].remove(index)
                optimizer["state"].pop(index, None)
