"""Imports point one way."""

import ast
import graphlib
from pathlib import Path

import risnet

PACKAGE = Path(risnet.__file__).parent
# A room may import those before it. `risnet` itself is __init__.
ROOMS = [
    "core", "theory", "control", "estimators", "channels", "checks", "io", "sites", "baselines", "api",
    "public", "__init__", "config", "experiments", "training", "cli", "__main__",
]  # fmt: skip
EDGES = {"hydra": {"config", "cli"}, "omegaconf": {"config", "cli", "training"}, "lightning": {"training"}}


def module_of(name):
    """The longest start of a dotted name that is a file of the package."""
    parts = name.split(".")[1:]
    while parts:
        path = PACKAGE.joinpath(*parts)
        for file in path.with_suffix(".py"), path / "__init__.py":
            if file.is_file():
                return file
        parts.pop()
    return PACKAGE / "__init__.py"


def imported(file):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{file} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def room_of(file):
    return file.relative_to(PACKAGE).parts[0].removesuffix(".py")


GRAPH = {
    file: {module_of(name) for name in imported(file) if name.split(".")[0] == "risnet"}
    for file in PACKAGE.rglob("*.py")
}


def test_a_room_imports_only_the_rooms_before_it():
    assert {room_of(file) for file in GRAPH} == set(ROOMS)
    upward = [
        (str(file), str(other))
        for file, others in GRAPH.items()
        for other in others
        if ROOMS.index(room_of(other)) > ROOMS.index(room_of(file))
    ]
    assert upward == []


def test_no_files_import_each_other():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) == len(GRAPH)


def test_other_packages_use_the_joint_estimator_through_its_module_and_its_engine():
    inside = PACKAGE / "estimators" / "joint"
    used = {
        x
        for file, others in GRAPH.items()
        if inside not in file.parents
        for x in others
        if inside in x.parents
    }
    assert {file.name for file in used} == {"module.py", "engine.py"}


def test_the_frameworks_stay_at_the_edge():
    for library, rooms in EDGES.items():
        users = {room_of(file) for file in GRAPH for name in imported(file) if name.split(".")[0] == library}
        assert users == rooms
