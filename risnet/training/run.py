"""One training run, from its config to its folder."""

import hashlib
import logging
import math
import warnings
from pathlib import Path
from typing import Any

import lightning
import torch
from omegaconf import OmegaConf

from risnet.channels.scenario import Scenario
from risnet.channels.seeds import Seed
from risnet.config.compose import Config
from risnet.config.objects import build, with_checkpoint
from risnet.core.errors import InputError, check_count, check_number
from risnet.core.problem import AnyProblem, Sample
from risnet.core.trees import select
from risnet.estimators.base import Estimator
from risnet.estimators.domain import Domain
from risnet.io.atomic import check_writable, write_text
from risnet.io.checkpoints import read_checkpoint, rebuild
from risnet.training.comparison import Comparison
from risnet.training.launch import build_trainer, weighty_options
from risnet.training.module import Unfolding
from risnet.training.pilots import HeldOutPilots
from risnet.training.saving import Saver
from risnet.training.stream import ChannelStream

# What may differ between a run and its continuation.
_FREE_KEYS = ("output_dir", "checkpoint_every", "compile", "chunk")
_NOISE_MARGIN_DB = 5.0
# References of up to so many iterations are quick enough for any run.
_QUICK_LAYERS = 100
_LIGHTNING_ADVICE = ".*(does not have many workers|dataloader is not resumable|LeafSpec|lr_scheduler.step).*"


def _estimator(config: Config) -> Estimator:
    node = with_checkpoint(config["estimator"], config["checkpoint"])
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(check_count("seed", config["seed"], least=0))  # Weights may start at random.
        estimator = build(
            {**node, "learnable": True} if "learnable" in node and not node.get("closing") else node
        )
    if not isinstance(estimator, Estimator):
        raise InputError("to be trained, an estimator must be a subclass of risnet.Estimator")
    if estimator.oracle or not list(estimator.parameters()):
        raise InputError(
            "this estimator has nothing to train: use estimator=learnable, structured, joint, cnn or unfolded"
        )
    return estimator


def _noise_levels(config: Config, scenario: Scenario) -> tuple[tuple[float, float], list[float]]:
    """The range to train over, and three levels to validate at."""
    given, level = config["noise_range_db"], scenario.inverse_noise_db
    if isinstance(scenario, HeldOutPilots):
        if given is not None:
            raise InputError("noise_range_db needs true channels: pilots alone come with their own noise")
        return (level, level), [level]
    if given is None:
        return (level, level), sorted({level - _NOISE_MARGIN_DB, level, level + _NOISE_MARGIN_DB})
    if not isinstance(given, list) or len(given) != 2:
        raise InputError(f"noise_range_db must be [low,high], not {given!r}")
    low = check_number("noise_range_db", given[0], -300, 300)
    high = check_number("the end of noise_range_db", given[1], low, 300)
    return (low, high), sorted({low, (low + high) / 2, high})


def _differences(old: Any, new: Any, prefix: str = "") -> list[str]:
    if not (isinstance(old, dict) and isinstance(new, dict)) or prefix.endswith(("names.", "axes.")):
        return [] if old == new else [f"{prefix[:-1]} was {old}"]
    keys = (key for key in old if key in new and key not in _FREE_KEYS)
    return [text for key in keys for text in _differences(old[key], new[key], f"{prefix}{key}.")]


def _resumable(path: Path, config: Config, estimator: Estimator) -> Path | None:
    if not path.exists():
        return None
    record = read_checkpoint(path)["risnet"]
    runs = record["config"], config
    old, new = ({"input": None, **run, "trainer": weighty_options(run["trainer"])} for run in runs)
    # An older run's config lacks the settings that came later, but its estimator has their defaults.
    if changed := _differences(old, new) or _differences(
        rebuild(record).settings, estimator.settings, "estimator."
    ):
        raise InputError(f"{config['output_dir']} holds another run ({changed[0]}): choose a new output_dir")
    return path


def _reference_layers(config: Config) -> int | None:
    """None for a first try, which ends before its first validation and should not wait for the references."""
    steps, interval = (config["trainer"].get(name) for name in ("max_steps", "val_check_interval"))
    batches = config["trainer"].get("accumulate_grad_batches", 1)
    is_a_try = all(isinstance(x, int) for x in (steps, interval, batches)) and 0 < steps * batches < interval
    return None if is_a_try and config["reference_layers"] > _QUICK_LAYERS else config["reference_layers"]


def _domain(scenario: Scenario, sets: list[Sample], seed: int) -> Domain:
    """That of the validation `sets`, in the order of their noise."""
    first, last = Domain.of(sets[0].problem), Domain.of(sets[-1].problem)
    domain = first._replace(snr_db=[first.snr_db[0], last.snr_db[1]])
    return domain if scenario.for_batch(Seed(seed, "train", 0)) is scenario else domain.of_any_size()


def train(
    config: Config, callbacks: tuple[lightning.Callback, ...] = (), pilots: AnyProblem | None = None
) -> tuple[Unfolding, Comparison]:
    """Train, or resume the run in `output_dir`. `pilots`, the content of `input`, replace the scenario.

    Returns:
        The module, whose estimator has the weights that were kept, and the comparison it was given.
    """
    for name in ("batch_size", "checkpoint_every", "validation_draws", "reference_layers"):
        check_count(name, config[name])
    for name in ("learning_rate", "half_life"):
        check_number(name, config[name], 0, math.inf, "(]")
    scenario = build(config["scenario"]) if pilots is None else HeldOutPilots.of(pilots)
    folder, estimator = Path(config["output_dir"]), _estimator(config)
    if source := config["input"] or config["scenario"].get("path"):  # The name may hold other data by now.
        with Path(source).open("rb") as file:
            config = {**config, "data_sha256": hashlib.file_digest(file, "sha256").hexdigest()}
    resume = _resumable(folder / "checkpoints" / "last.ckpt", config, estimator)

    noise_range, levels = _noise_levels(config, scenario)
    draws, seed = config["validation_draws"], config["seed"]
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)  # The untrained module is then the one that training starts from.
        comparison = Comparison(
            folder / "events", estimator, scenario, levels, draws, seed, _reference_layers(config)
        )
    sets = [
        x.sample for x in comparison.sets if noise_range[0] <= x.scenario.inverse_noise_db <= noise_range[1]
    ]
    stream = ChannelStream(scenario, noise_range, config["batch_size"], seed)
    recorded = {key: value for key, value in config.items() if key != "output_dir"}
    module = Unfolding(estimator, stream, sets, _domain(scenario, sets, seed), recorded)
    with torch.no_grad():  # An estimator that cannot take this scenario says so before anything is written.
        module.frozen()(select(sets[0].problem, slice(1)))

    logging.getLogger("lightning.pytorch.utilities.rank_zero").setLevel(logging.WARNING)
    saver = Saver(folder / "checkpoints", config["checkpoint_every"])
    trainer = build_trainer(config, folder, [comparison, saver, *callbacks])
    check_writable(folder / "config.yaml")
    if trainer.is_global_zero:
        write_text(folder / "config.yaml", OmegaConf.to_yaml(config))
        if resume is not None:
            print(f"Resuming from {resume}")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", _LIGHTNING_ADVICE)
        trainer.fit(module, ckpt_path=resume, weights_only=True)
    estimator.load_state_dict(module.kept().record["weights"])
    return module, comparison
