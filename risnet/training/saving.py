"""Saving a run as it goes, and when it is interrupted."""

import signal
from functools import partial
from pathlib import Path
from typing import Any

import lightning

from risnet.core.interrupts import Interrupted, on_signals
from risnet.io.checkpoints import save_weights


class Saver(lightning.Callback):
    """Keeps `last.ckpt`, from which a run resumes, and `weights.pt`, which holds the best estimator alone."""

    def __init__(self, folder: Path, every: int) -> None:
        self.folder, self.every, self.saved_at = folder, every, 0
        self._signal, self._step_before = 0, -1

    def _save(self, trainer: lightning.Trainer, module: Any) -> None:
        # Lightning moves the file from the system's temporary folder, which across disks is a plain copy.
        trainer.save_checkpoint(self.folder / "last.partial", weights_only=False)
        if trainer.is_global_zero:
            (self.folder / "last.partial").replace(self.folder / "last.ckpt")
            save_weights(self.folder / "weights.pt", module.kept().record)
        self.saved_at = trainer.global_step

    def _note(self, alone: bool, number: int) -> None:
        """A step under way cannot be saved, so it is finished first, unless the user insists."""
        if self._signal and alone:
            raise Interrupted(number, f"the steps after step {self.saved_at} are lost")
        self._signal = number

    def on_train_batch_start(self, trainer: lightning.Trainer, *_: Any) -> None:
        if self._step_before < 0:
            # Lightning's handlers exit without saving. It restores the process's own when it ends.
            on_signals(partial(self._note, trainer.world_size == 1))
            self.saved_at = trainer.global_step
        self._step_before = trainer.global_step

    def on_train_batch_end(
        self, trainer: lightning.Trainer, module: lightning.LightningModule, *_: Any
    ) -> None:
        if trainer.global_step == self._step_before:  # Gradients are still being accumulated.
            return
        stop = trainer.strategy.reduce_boolean_decision(self._signal > 0, all=False)
        if stop or trainer.global_step % self.every == 0:
            self._save(trainer, module)
        if stop:
            kept = f"step {self.saved_at} is saved in {self.folder}, and the same command resumes"
            raise Interrupted(self._signal or signal.SIGTERM, kept)

    def on_validation_end(self, trainer: lightning.Trainer, module: Any) -> None:
        if self.saved_at == trainer.global_step != self._step_before:  # This batch was saved, but too early.
            self._save(trainer, module)

    def on_train_end(self, trainer: lightning.Trainer, module: Any) -> None:
        module.finish()
        self._save(trainer, module)
