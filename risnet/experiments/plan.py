"""A sweep's config as a list of points, and each point as units of work."""

import hashlib
import inspect
import itertools
import json
import sys
import warnings
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from risnet.api import check_link_options
from risnet.channels.prior import PriorScenario
from risnet.channels.scenario import PhysicalScenario
from risnet.config.compose import Config
from risnet.config.objects import build, build_estimator, dtype_named, target_of
from risnet.core.devices import resolve_device
from risnet.core.errors import InputError, ResultWarning, check_choice, check_count, check_flags, check_number
from risnet.core.limits import check_size
from risnet.io.checkpoints import checkpoint_path

_CASE_KEYS = ("scenario", "estimators", "parameter", "values", "second_parameter", "second_values")
# The draws in a unit of work, as conf/sweep.yaml has them.
USUAL_BLOCK = 16
# The most draws in a GPU's unit of work, and the most entries in their sample.
_GPU_BLOCK, _GPU_BLOCK_ENTRIES = 1024, 2**25
# The memory that a draw's figures take in the summary, and a unit in the plan.
_DRAW_BYTES, _UNIT_BYTES = 400, 1000


class Point(NamedTuple):
    """One estimator at one value of a case's parameter, or at a pair of values in a phase diagram."""

    case: str
    name: str
    parameter: str
    value: Any
    second_parameter: str
    second_value: Any
    scenario: Config
    estimator: Config


class Unit(NamedTuple):
    """A block of draws of a point. `path` holds its result, and is named for all that decides it."""

    point: Point
    first: int
    draws: int
    path: Path


def _set(scenario: Config, estimator: Config, parameter: str, value: Any) -> tuple[Config, Config]:
    """An estimator that lacks the key is unchanged, and so the same at every value."""
    key = parameter.removeprefix("estimator.")
    if key != parameter:
        return scenario, {**estimator, key: value} if key in estimator else estimator
    return {**scenario, parameter.removeprefix("scenario."): value}, estimator


def _axis(case: Config, prefix: str, methods: Config) -> tuple[str, list[Any]]:
    parameter, values = str(case.get(f"{prefix}parameter", "")), case.get(f"{prefix}values")
    if prefix and not parameter:
        return "", [""]
    key = parameter.removeprefix("estimator.").removeprefix("scenario.")
    owners = (
        [methods[name] for name in case["estimators"]]
        if parameter.startswith("estimator.")
        else [case["scenario"]]
    )
    if not any(key in owner for owner in owners):
        known = sorted({key for owner in owners for key in owner if key != "_target_"})
        raise InputError(f"cannot sweep {parameter!r}: the parameters here are {', '.join(known)}")
    if values is None:
        values = [next(owner[key] for owner in owners if key in owner)]
        if values == [None] and key in ("inverse_noise_db", "T"):  # A file's own.
            values = [getattr(build(case["scenario"]), key)]
    values = values if isinstance(values, list) else [values]
    if not values or any(values.count(value) > 1 for value in values):
        raise InputError(f"values must list different values of {parameter}, not {values}")
    return parameter, values


def _case_points(label: str, own: Config, config: Config) -> Iterator[Point]:
    if not isinstance(own, dict) or not isinstance(own.get("scenario", {}), dict):
        raise InputError(f"cases.{label} must be a mapping, such as {{scenario:{{K:10}}}}")
    for key in own:
        check_choice(f"a key of cases.{label}", key, _CASE_KEYS)
    case = {**config, **own, "scenario": {**config["scenario"], **own.get("scenario", {})}}
    names = case["estimators"] if isinstance(case["estimators"], list) else [case["estimators"]]
    case["estimators"] = names = list(dict.fromkeys(map(str, names)))
    if not names:
        raise InputError("estimators is empty")
    for name in names:
        check_choice("an entry of estimators", name, config["methods"])
    (parameter, values), (second, seconds) = (
        _axis(case, prefix, config["methods"]) for prefix in ("", "second_")
    )
    for other, value, name in itertools.product(seconds, values, names):
        nodes = _set(case["scenario"], config["methods"][name], parameter, value)
        yield Point(
            label, name, parameter, value, second, other, *(_set(*nodes, second, other) if second else nodes)
        )


def points(config: Config) -> list[Point]:
    """Every point of the sweep. All are built once, so that a bad option stops it before any work."""
    for name in ("draws", "workers", "threads", "block"):
        check_count(name, config[name])
    check_count("seed", config["seed"], least=0)
    check_flags(give_noise=config["give_noise"], table=config["table"])
    if config["success_db"] is not None:
        check_number("success_db", config["success_db"], -300, 300)
    for name in ("cases", "published"):
        if not isinstance(config[name], dict | None):
            raise InputError(f"{name} must be a mapping or null, not {config[name]!r}")
    if not isinstance(config["rate"], dict):
        raise InputError("give rate.power=..., and optionally rate.coherence and rate.bits")
    if with_rates := config["rate"]["power"] is not None:
        check_link_options(config["rate"]["power"], config["rate"]["bits"], "rate.")
        check_count("rate.coherence", config["rate"]["coherence"])
    dtype_named(config["dtype"])
    resolve_device(config["device"])
    found = [
        point
        for label, own in (config["cases"] or {"": {}}).items()
        for point in _case_points(label, own, config)
    ]
    what = f"a sweep of {config['draws']} draws at {len(found)} point{'s' * (len(found) > 1)}"
    each = _DRAW_BYTES + _UNIT_BYTES / min(config["block"], config["draws"])
    check_size(what, len(found) * config["draws"] * each, "use fewer draws")
    for point in found:
        try:
            scenario = build(point.scenario)
        except InputError as error:
            error.args = (f"in the case {point.case}, {error}" if point.case else str(error),)
            raise
        if config["table"] and point.second_parameter:
            raise InputError("table=true averages over one parameter: make cases of second_values")
        if with_rates and (not isinstance(scenario, PhysicalScenario) or scenario.noise_var == 0):
            raise InputError("rate.power needs a physical scenario with noise, such as rician")
        if with_rates and (scenario.amplitude_dip or scenario.state_error_deg):
            raise InputError(
                "rate.power scores nominal elements: leave amplitude_dip and state_error_deg at 0"
            )
        if config["table"] and isinstance(scenario, PriorScenario):
            raise InputError("table=true compares the cascade, which needs a physical scenario")
        build_estimator(point.estimator, f"methods.{point.name}")
    return found


def block_for(config: Config, sweep: list[Point]) -> int:
    """The draws in a unit when the user names none: on a GPU, enough to fill it."""
    if resolve_device(config["device"]).type == "cpu":
        return int(config["block"])
    fitting = _GPU_BLOCK_ENTRIES // max(build(point.scenario).entries(1) for point in sweep)
    return int(max(config["block"], min(_GPU_BLOCK, fitting)))


def under_overrides(config: Config, keys: Sequence[str]) -> Config:
    """Refuse an override that a case would undo, and drop published curves of other settings."""
    for label, own in (config["cases"] or {}).items():
        settings = {*own, *(f"scenario.{name}" for name in own.get("scenario", {}))} - {"scenario"}
        for key in settings.intersection(keys):
            raise InputError(f"the case {label} sets its own {key}: change cases.{label}.{key} instead")
        case = config | own
        swept = f"scenario.{str(case['parameter']).removeprefix('scenario.')}"
        if swept in settings and case["values"] is not None:
            warnings.warn(f"`values` replace the {swept} of the case {label}", ResultWarning, stacklevel=1)
    swept = f"scenario.{str(config['parameter']).removeprefix('scenario.')}"
    if swept in keys and config["values"] is not None:
        warnings.warn(
            f"{swept} has no effect while it is swept: set values=[...]", ResultWarning, stacklevel=1
        )
    return {**config, "published": None} if any(key.startswith("scenario") for key in keys) else config


@cache
def _code_digest() -> str:
    """Of the source and the sites that can change a unit's errors: all but the commands and training."""
    package, digest = Path(__file__).parents[1], hashlib.sha256()
    for file in sorted([*package.rglob("*.py"), *package.glob("data/*.csv")]):
        if file.relative_to(package).parts[0] not in ("cli", "training"):
            digest.update(file.read_text(encoding="utf-8").encode())
    return digest.hexdigest()


def _fingerprint(node: Config, digest: Any) -> Config:
    """The node with the content of the files that it names, and of its code if that is not risnet's."""
    files = [Path(value) for value in node.values() if isinstance(value, str) and len(value) < 4096]
    if node["_target_"] == "risnet.load_checkpoint":
        files.append(checkpoint_path(node.get("checkpoint")))
        if node.get("module") is not None:
            files.append(Path(sys.modules[node["module"]].__file__ or ""))
    if not node["_target_"].startswith("risnet."):
        files.append(Path(getattr(inspect.getmodule(target_of(node)), "__file__", None) or ""))
    return {**node, "_files_": [digest(file) for file in files if file.is_file()]}


def units(config: Config, sweep: list[Point]) -> list[list[Unit]]:
    """The units of each point. Blocks depend on `block` alone, never on the workers."""
    digest = cache(lambda file: hashlib.sha256(file.read_bytes()).hexdigest())
    shared = [_code_digest(), *(config[key] for key in ("seed", "dtype", "give_noise"))]
    shared += [config["rate"][key] for key in ("power", "bits")]
    found = []
    for point in sweep:
        identity = [*shared, _fingerprint(point.scenario, digest), _fingerprint(point.estimator, digest)]
        key = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:20]
        blocks = [
            (first, min(config["block"], config["draws"] - first))
            for first in range(0, config["draws"], config["block"])
        ]
        folder = Path(config["output_dir"]) / "parts"
        found.append(
            [Unit(point, first, draws, folder / f"{key}-{first}-{draws}.json") for first, draws in blocks]
        )
    return found
