"""`risnet replica`."""

import itertools
from pathlib import Path

import numpy as np

from risnet.cli.table import print_table
from risnet.config.compose import load_config
from risnet.core.errors import InputError, check_number
from risnet.io.atomic import write_text
from risnet.theory.replica import replica_bound, shortest_pilot_length


def run(overrides: list[str]) -> None:
    config = load_config("replica", overrides)
    parameters = {key: value for key, value in config.items() if key not in ("output", "target_db")}
    target = config["target_db"]
    if target is not None:
        del parameters["T"]
        for value in target if isinstance(target, list) else [target]:
            check_number("target_db", value, -240, 300)
        parameters["target_db"] = target
    swept = [key for key, value in parameters.items() if isinstance(value, list)]
    points = list(itertools.product(*(parameters[key] for key in swept)))
    if not points or any(isinstance(value, list | dict) for point in points for value in point):
        raise InputError("a list of values must be flat and not empty, such as [1,2]")
    parameters |= dict(zip(swept, map(list, zip(*points, strict=True)), strict=True))

    if target is None:
        bound = replica_bound(**parameters)
        results = {
            "mse_S_db": [f"{x:.4f}" for x in np.atleast_1d(10 * np.log10(bound.mse_S))],
            "mse_G_db": [f"{x:.4f}" for x in np.atleast_1d(10 * np.log10(bound.mse_G))],
            "converged": ["yes" if x else "no" for x in np.atleast_1d(bound.converged)],
        }
    else:
        target_mse = 10 ** (np.asarray(parameters.pop("target_db")) / 10)
        lengths = np.atleast_1d(shortest_pilot_length(target_mse=target_mse, **parameters))
        results = {"shortest_T": [f"{T:.0f}" if np.isfinite(T) else "unreachable" for T in lengths]}
    header = [*swept, *results]
    rows = [[*map(str, point), *found] for point, *found in zip(points, *results.values(), strict=True)]
    print_table(header, rows)
    if config["output"] is not None:
        write_text(Path(config["output"]), "".join(",".join(row) + "\n" for row in (header, *rows)))
