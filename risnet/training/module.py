"""The LightningModule around a learnable estimator."""

from dataclasses import replace
from typing import Any

import lightning
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from risnet.core.estimate import Estimate
from risnet.core.metrics import score
from risnet.core.problem import Sample
from risnet.core.trees import move
from risnet.estimators.base import Estimator
from risnet.estimators.domain import Domain
from risnet.io.checkpoints import describe, rebuild
from risnet.training.stream import ChannelStream

_LINK_WEIGHT = 0.3
# Above this NMSE a draw's error counts three times, so that rare failures are felt.
_TAIL = 0.1
_WARM_UP_STEPS = 10
_LEAST_RATE = 0.02


def loss_of(estimate: Estimate, truth: dict[str, Tensor], cascade_only: bool = False) -> Tensor:
    """Mean log error of the users' channels, heavier in the tail, plus some of the link's."""
    errors = score(estimate.means, truth)
    if cascade_only:
        return errors["cascade"].log().mean()
    if "G" in errors:
        # Single draws of the prior model can be empty, so errors are pooled before the logarithm.
        return errors["G"].mean().log() + errors["S"].mean().log()
    users = errors["H_UR"]
    return (users.log() + 2 * (users / _TAIL).log1p() + _LINK_WEIGHT * errors["H_RB"].log()).mean()


class Batch:
    """A sample that Lightning leaves alone: rebuilding its tuples would lose the problem's geometry."""

    def __init__(self, sample: Sample) -> None:
        self.sample = sample


class Unfolding(lightning.LightningModule):
    """Trains `estimator` on `stream` with Adam. A step with a non-finite gradient is skipped and counted.

    The learning rate depends on the step alone, so a finished run can be extended.
    """

    def __init__(
        self,
        estimator: Estimator,
        stream: ChannelStream,
        validation: Sample,
        domain: Domain,
        config: dict[str, Any],
    ) -> None:
        super().__init__()
        self.estimator, self.stream, self.validation = estimator, stream, validation
        self.domain, self.config = domain, config
        self.skipped_steps = self.first_step = 0
        self._validated: tuple[int, Estimate] | None = None
        estimator.prepare_training()

    def record(self) -> dict[str, Any]:
        """What a checkpoint says of the estimator."""
        return describe(self.estimator, self.domain, self.config)

    def frozen(self) -> Estimator:
        """An eager copy of the estimator: validation is too short to repay compiling its shapes."""
        return rebuild(self.record()).to(self.device)

    @torch.no_grad()
    def validated(self) -> Estimate:
        """The estimate of the validation draws, with its history, computed once for each step."""
        if self._validated is None or self._validated[0] != self.global_step:
            problem = move(self.validation.problem, self.device)
            self._validated = self.global_step, self.frozen()(problem, history=True)
        return self._validated[1]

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

    def training_step(self, batch: Batch) -> Tensor:
        loss = self._loss(self.estimator(batch.sample.problem), batch.sample)
        self.log("training/loss", loss, prog_bar=True, batch_size=len(batch.sample.problem.Y))
        self.log("training/skipped steps", float(self.skipped_steps), batch_size=1)
        return loss

    def validation_step(self, batch: Batch) -> None:
        loss = self._loss(self.validated(), batch.sample)
        self.log("training/validation loss", loss, batch_size=len(batch.sample.problem.Y), sync_dist=True)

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
        checkpoint["risnet"] = self.record()
        checkpoint["skipped_steps"] = self.skipped_steps

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.skipped_steps, self.first_step = checkpoint["skipped_steps"], checkpoint["global_step"]
