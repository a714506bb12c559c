"""Lightning's Trainer from a config, with each way in which it cannot run refused in one message."""

import inspect
import os
from pathlib import Path

import lightning
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import SLURMEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from risnet.config.compose import Config
from risnet.config.objects import built
from risnet.core.devices import resolve_device
from risnet.core.errors import InputError, check_count
from risnet.training.figures import TRAINED

_ARGUMENTS = inspect.signature(lightning.Trainer.__init__).parameters
_WEIGHTY = (
    "devices", "num_nodes", "precision", "accumulate_grad_batches", "gradient_clip_val",
    "gradient_clip_algorithm", "limit_train_batches", "overfit_batches", "sync_batchnorm", "plugins",
)  # fmt: skip


def weighty_options(options: Config) -> Config:
    """The Trainer's settings that alter the weights, with its defaults for those that are not set."""
    found = {name: options.get(name, _ARGUMENTS[name].default) for name in _WEIGHTY}
    # Which devices they are makes no difference.
    return found | ({"devices": len(found["devices"])} if isinstance(found["devices"], list) else {})


def _check_processes(trainer: lightning.Trainer) -> None:
    launcher = trainer.strategy.launcher
    if launcher is not None and type(launcher).__name__ == "_MultiProcessingLauncher":
        raise InputError(
            "trainer.strategy: spawned and forked processes cannot report back; use strategy=ddp"
        )
    tasks = os.environ.get("SLURM_NTASKS", "")
    if SLURMEnvironment.detect():
        if tasks != str(trainer.world_size):
            raise InputError(
                f"Slurm runs {tasks} tasks, but trainer.devices times trainer.num_nodes is "
                f"{trainer.world_size}: set them to --ntasks-per-node and --nodes"
            )
        SLURMEnvironment().validate_settings(trainer.num_devices, trainer.num_nodes)


def build_trainer(config: Config, folder: Path, callbacks: list[lightning.Callback]) -> lightning.Trainer:
    options = dict(config["trainer"])
    if unknown := [name for name in options if name not in _ARGUMENTS]:
        raise InputError(f"unknown option trainer.{unknown[0]}: lightning.Trainer has no such argument")
    for name in ("max_steps", "max_epochs", "accumulate_grad_batches", "log_every_n_steps"):
        if options.get(name, 1) != -1 or not name.startswith("max"):
            check_count(f"trainer.{name}", options.get(name, 1))
    if not isinstance(options.get("callbacks", []), list):
        raise InputError("trainer.callbacks must be a list of configs with a _target_")
    if "mixed" in str(options.get("precision")) or "16" in str(options.get("precision")):
        raise InputError("trainer.precision: message passing needs 32 bits or more")
    if (name := options.get("accelerator", "auto")) in ("auto", "gpu", "mps"):  # Lightning would take MPS.
        options["accelerator"] = resolve_device("cuda" if name == "gpu" else name).type
    options = built(options)
    extra = options.pop("callbacks", [])
    ours = {
        "logger": TensorBoardLogger(folder / "events", name=TRAINED, version="", default_hp_metric=False),
        "callbacks": [*callbacks, *extra], "default_root_dir": folder,
        "max_epochs": -1, "check_val_every_n_epoch": None, "num_sanity_val_steps": 0,
        "enable_checkpointing": False, "enable_model_summary": False, "use_distributed_sampler": False,
    }  # fmt: skip
    try:
        trainer = lightning.Trainer(**{**ours, **options})
        _check_processes(trainer)
    except InputError:
        raise
    except KeyError as error:
        raise InputError(f"trainer: the variable {error} is not set; under Slurm, start with srun") from None
    except (MisconfigurationException, ImportError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"trainer: {str(error).splitlines()[0]}") from None
    return trainer
