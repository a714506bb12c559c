"""`risnet train`."""

from pathlib import Path

from risnet.cli.table import print_table
from risnet.config.compose import load_config
from risnet.core.metrics import LABELS
from risnet.training.run import train


def run(overrides: list[str]) -> None:
    config = load_config("train", overrides)
    module, comparison = train(config)
    if not module.trainer.is_global_zero:
        return
    print(f"\n{module.trainer.global_step} steps, {module.skipped_steps} skipped as not finite.")
    if comparison.latest:
        level, channels = comparison.main.scenario.inverse_noise_db, list(comparison.first)
        print(f"On {comparison.draws} validation draws at {level:g} dB:")
        curves = {"before training": comparison.first, **comparison.latest}
        rows = [[name, *(f"{x[c]:.2f}" if c in x else "" for c in channels)] for name, x in curves.items()]
        print_table(["", *(f"{LABELS[channel]} (dB)" for channel in channels)], rows)
    folder = Path(config["output_dir"])
    weights = folder / "checkpoints" / "weights.pt"
    print(f"Use:  risnet estimate estimator=unfolded checkpoint={weights} input=FILE")
    print(f"View: tensorboard --logdir {folder / 'events'}")
