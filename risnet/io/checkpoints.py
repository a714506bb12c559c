"""Checkpoints: plain values and tensors, read without unpickling anything else."""

import hashlib
import importlib
import inspect
import io
import json
import pickle
from pathlib import Path
from typing import Any

import torch
from torch import nn

from risnet.core.errors import InputError, check_count
from risnet.estimators.adapter import uncompiled
from risnet.estimators.base import KINDS, Estimator
from risnet.estimators.baselines.cnn import ConvDenoiser  # noqa: F401 (importing a class enters it in KINDS)
from risnet.estimators.domain import Domain
from risnet.estimators.joint.module import Joint  # noqa: F401
from risnet.estimators.message_passing.module import MessagePassing  # noqa: F401
from risnet.estimators.structured.module import Structured  # noqa: F401
from risnet.io.atomic import atomic_write

# Version 2 adds settings, weights for any size, and to a run's last.ckpt its averaged and its best weights.
# Version 3 has no third network, and no factor on the error bars, in a joint estimator's schedule.
# It may have closing layers, and need not say what it was trained on.
FORMAT_VERSION = 3
SHIPPED = {
    name: Path(__file__).parents[1] / "weights" / f"{name}.pt"
    for name in ("rician", "rician_fast", "rician_structured", "general", "general_schedule", "cnn")
}


def _digest(record: dict[str, Any]) -> str:
    """PyTorch does not check its archives, so a flipped bit would load as a wrong weight."""
    digest = hashlib.sha256(json.dumps([record["kind"], record["settings"]], sort_keys=True).encode())
    for _, weight in sorted(record["weights"].items()):
        digest.update(weight.resolve_conj().reshape(-1).contiguous().view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()


def _domain_of(record: dict[str, Any]) -> Domain | None:
    return None if record["trained_on"] is None else Domain(**record["trained_on"])


def describe(
    estimator: Estimator,
    domain: Domain | None,
    config: dict[str, Any],
    weights: dict[str, torch.Tensor] | None = None,
) -> dict[str, Any]:
    """The "risnet" entry of a checkpoint: all that is needed to rebuild `estimator`, with other `weights`."""
    weights = estimator.state_dict() | (weights or {})
    record = {
        "format_version": FORMAT_VERSION,
        "kind": estimator.kind,
        "settings": estimator.settings,
        "weights": {name: value.detach().cpu().clone() for name, value in weights.items()},
        "trained_on": domain and domain._asdict(),
        "config": config,
    }
    return {**record, "digest": _digest(record)}


def rebuild(record: dict[str, Any], compile: bool | str = False, chunk: int | None = None) -> Estimator:
    """The estimator that `describe` described, with frozen weights and in eval mode."""
    if record["kind"] not in KINDS:
        module = record["kind"].rpartition(".")[0] or "MODULE"
        raise InputError(
            f"the checkpoint holds a {record['kind']}, which is not imported: import the module that defines "
            f"it, or give estimator=unfolded estimator.module={module}. In a sweep, list unfolded among the "
            f"estimators, with methods.unfolded.checkpoint=FILE methods.unfolded.module={module}"
        )
    try:
        estimator = KINDS[record["kind"]](**record["settings"])
        for name, x in estimator.state_dict(keep_vars=True).items():  # Loading would round to today's types.
            x.data = x.data.to(record["weights"].get(name, x).dtype)
        estimator.load_state_dict(record["weights"])
    except (TypeError, RuntimeError) as error:
        cause = " ".join(str(error).split())
        raise InputError(f"the checkpoint does not fit today's {record['kind']}: {cause}") from None
    if chunk is not None:
        estimator.chunk = check_count("chunk", chunk)
    if compile is not False:
        estimator.use_compile(compile)
    return estimator.requires_grad_(False).eval()


def save_weights(path: Path, record: dict[str, Any]) -> None:
    """Write a checkpoint without any trainer state."""
    with atomic_write(path) as file:
        torch.save({"risnet": record}, file)


def save_checkpoint(path: str | Path, module: nn.Module) -> None:
    """Write an `Estimator`, so that `load_checkpoint` and each command's `checkpoint=` can rebuild it.

    Args:
        path: the file to write.
        module: the estimator. It is rebuilt once first, so that a file that would not load is refused.
    """
    if not isinstance(module := uncompiled(module), Estimator):
        raise InputError(f"only a subclass of risnet.Estimator can be saved, and not {type(module).__name__}")
    try:
        torch.save(record := describe(module, module.trained_on, {}), buffer := io.BytesIO())
        torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)
    except (TypeError, AttributeError, pickle.PickleError):
        name = type(module).__name__
        raise InputError(f"the settings of {name} must be plain values, and its state tensors") from None
    with torch.random.fork_rng(devices=[]):
        again = rebuild(record)
    for name in inspect.signature(type(module)).parameters.keys() - {"chunk", "compile"}:
        if isinstance(own := vars(module).get(name), int | float | str) and own != vars(again).get(name):
            raise InputError(
                f"{name}={own!r} would be lost: pass it on, as in super().__init__({name}={name})"
            )
    save_weights(Path(path).expanduser(), record)


def check_kind(held: str, named: str) -> None:
    """Refuse a checkpoint that has `held` another kind of estimator than the one that was `named`."""
    if held != named:
        raise InputError(
            f"the checkpoint holds a {held} estimator, not {named.rpartition('.')[2]}: "
            "checkpoint= needs estimator=unfolded, which loads any trained estimator"
        )


def checkpoint_path(checkpoint: str | Path | None) -> Path:
    """The file behind a path, the name of shipped weights, or None for the default ones."""
    name = "rician" if checkpoint is None else checkpoint
    return SHIPPED[name] if isinstance(name, str) and name in SHIPPED else Path(name).expanduser()


def read_checkpoint(path: Path) -> dict[str, Any]:
    """The whole checked content of a checkpoint."""
    if not path.is_file():
        shipped = f", and the shipped weights are {', '.join(SHIPPED)}" * (path.stem == str(path))
        raise InputError(f"there is no checkpoint file {path}{shipped}")
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception:  # Zip, pickle and runtime errors, whose texts suggest an unsafe reload.
        raise InputError(f"{path} is corrupt, or is not a checkpoint of plain weights") from None
    record = content.get("risnet") if isinstance(content, dict) else None
    if not isinstance(record, dict) or not isinstance(record.get("format_version"), int):
        raise InputError(f"{path} is not a risnet checkpoint")
    if record["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {record['format_version']}, "
            f"newer than {FORMAT_VERSION}: upgrade risnet"
        )
    try:
        intact = record["digest"] == _digest(record) and (_domain_of(record) or True)
    except (KeyError, TypeError, AttributeError):
        intact = False
    if not intact:
        raise InputError(f"{path} is corrupt: its content does not match its checksum")
    return content


def load_checkpoint(
    checkpoint: str | Path | None = None,
    compile: bool | str = False,
    chunk: int | None = None,
    module: str | None = None,
    mend: bool | None = None,
) -> Estimator:
    """The trained estimator in a checkpoint, in eval mode.

    Its weights are frozen, so that inference keeps no graph. `requires_grad_()` thaws them.

    Args:
        checkpoint: a file, or shipped weights: "general" or "general_schedule" (`Joint`), "rician" or
            "rician_fast" (`MessagePassing`), "rician_structured" (`Structured`), or "cnn". None is "rician".
        compile, chunk: as in `MessagePassing`.
        module: the Python module that defines an estimator of your own, unless you have imported it.
            A checkpoint cannot make risnet import anything.
        mend: replaces that setting of `Joint`.
    """
    if module is not None:
        try:
            importlib.import_module(str(module))
        except (ImportError, TypeError, ValueError) as error:
            raise InputError(f"cannot import {module}: {error}") from None
    record = read_checkpoint(checkpoint_path(checkpoint))["risnet"]
    if mend is not None:
        if record["kind"] != "joint":
            raise InputError(f"mend is an option of the joint estimator, and this is a {record['kind']}")
        record = record | {"settings": record["settings"] | {"mend": mend}}
    estimator = rebuild(record, compile, chunk)
    estimator.trained_on = _domain_of(record)
    return estimator
