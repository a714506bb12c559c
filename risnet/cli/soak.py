"""`risnet soak`."""

from tqdm import tqdm

from risnet.cli.table import print_table
from risnet.config.compose import load_config
from risnet.core.devices import resolve_device
from risnet.core.errors import check_count
from risnet.experiments.soak import BATCH, Tally, soak


def run(overrides: list[str]) -> int:
    config = load_config("soak", overrides)
    problems, seed = check_count("problems", config["problems"]), check_count("seed", config["seed"], least=0)
    totals: dict[str, Tally] = {}
    with tqdm(total=problems, unit="problem", leave=False, delay=1, mininterval=5) as bar:
        for index, name, tally, crash in soak(problems, seed, resolve_device(config["device"])):
            totals[name] = totals.get(name, Tally()).plus(tally)
            if tally.faults:
                bar.write(f"batch {index}, {name}: {crash or tally}")
            bar.update(index * BATCH - bar.n)
    header = ["estimator", *(field.replace("_", " ") for field in Tally._fields)]
    print_table(header, [[name, *tally] for name, tally in totals.items()])
    return int(any(tally.faults for tally in totals.values()))
