"""`risnet simulate`."""

from pathlib import Path

from risnet.config.compose import load_config
from risnet.config.objects import build, dtype_named
from risnet.core.trees import move
from risnet.io.files import check_output, save_problem


def run(overrides: list[str]) -> None:
    config = load_config("simulate", overrides)
    scenario, output, dtype = build(config["scenario"]), Path(config["output"]), dtype_named(config["dtype"])
    draws = config["draws"]
    sources = [Path(config["scenario"]["path"])] if "path" in config["scenario"] else []
    scenario.check_draws(draws)
    largest = draws * max(scenario.M, scenario.K, scenario.L) * max(scenario.T, scenario.L) * dtype.itemsize
    check_output(output, largest, *sources)
    save_problem(output, move(scenario.sample(draws, config["seed"]), dtype=dtype))
    print(
        f"Wrote {draws} draws with M={scenario.M}, K={scenario.K}, T={scenario.T}, L={scenario.L} to {output}"
    )
