"""`risnet train`."""

from pathlib import Path

from risnet.cli.results import estimator_node, read_input
from risnet.cli.table import print_table
from risnet.config.compose import Config, load_config
from risnet.config.objects import with_checkpoint
from risnet.core.errors import InputError
from risnet.core.metrics import LABELS
from risnet.core.problem import AnyProblem
from risnet.io.files import SETTINGS
from risnet.training.comparison import Comparison
from risnet.training.figures import TRAINED
from risnet.training.objective import HELD_OUT
from risnet.training.run import train


def _pilots(config: Config) -> AnyProblem | None:
    """The problem in `input`, if there is one. Any true channels beside it stay behind."""
    if config["input"] is None:
        if given := [key for key in ("names", *SETTINGS) if config[key] not in (None, {})]:
            raise InputError(f"{given[0]} describes input=FILE; a scenario's options are scenario.KEY=VALUE")
        return None
    if config["scenario"] != load_config("train")["scenario"]:
        raise InputError("input= replaces the scenario, so give one or the other")
    return read_input(config | {"dtype": "complex128"}).sample.problem


def _report(comparison: Comparison, step: int) -> None:
    level, channels = comparison.main.scenario.inverse_noise_db, list(comparison.first)
    what = "splits of the file's last fifth" if HELD_OUT in channels else f"validation draws at {level:g} dB"
    print(f"On {comparison.draws} {what}:")
    curves = {"before training": comparison.first, **comparison.latest, TRAINED: comparison.by_step[step]}
    rows = [[name, *(f"{x[c]:.2f}" if c in x else "" for c in channels)] for name, x in curves.items()]
    print_table(["", *(f"{LABELS[channel]} (dB)" for channel in channels)], rows)
    if HELD_OUT in channels:
        print("The misfit includes the noise, so the channels' error moves by more than it does.")
    if all(curves[TRAINED][channel] >= comparison.first[channel] for channel in channels):
        print("Training gained nothing here. Try more steps, or a lower learning_rate.")


def run(overrides: list[str]) -> None:
    config = load_config("train", overrides)
    if (pilots := _pilots(config)) is not None:
        config["estimator"] = estimator_node("train", config, overrides, pilots)
    elif "checkpoint" not in config["estimator"]:
        config["estimator"] = with_checkpoint(config["estimator"], config["checkpoint"], overrides)
    module, comparison = train(config, pilots=pilots)
    if not module.trainer.is_global_zero:
        return
    step = module.kept().step
    print(f"\n{module.trainer.global_step} steps, {module.skipped_steps} skipped as not finite.", end=" ")
    print(f"The weights {f'after step {step}' if step else 'from the start'} validated best, and are kept.")
    if comparison.latest:
        _report(comparison, step)
    folder = Path(config["output_dir"])
    weights = folder / "checkpoints" / "weights.pt"
    source = type(module.estimator).__module__
    own = f" estimator.module={source}" * (not source.startswith("risnet."))
    print(f"Use:  risnet estimate estimator=unfolded{own} checkpoint={weights} input=FILE")
    print(f"View: tensorboard --logdir {folder / 'events'}")
