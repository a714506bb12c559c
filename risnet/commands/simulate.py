"""`risnet simulate`."""

from pathlib import Path

from risnet.config import Config, build, dtype_named
from risnet.io.files import check_output, save_problem
from risnet.problem import move


def run(config: Config) -> None:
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
