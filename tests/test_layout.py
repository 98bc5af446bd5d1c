"""Imports point one way, and the released import paths still lead to the same objects."""

import ast
import graphlib
import pkgutil
from pathlib import Path

import pytest

import jemto

ROOT = Path(jemto.__file__).parent
LAYERS = ["problem", "core", "algorithms", "storage", "engine", "study", "cli"]


def imports():
    """For each module, those that it imports, also inside functions and for type checking."""
    files = {".".join(("jemto", *path.relative_to(ROOT).with_suffix("").parts)): path for path in ROOT.rglob("*.py")}
    files = {name.removesuffix(".__init__"): path for name, path in files.items() if name != "jemto.__init__"}
    found = {}
    for name, path in files.items():
        statements = [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)]
        members = [(node.module, f"{node.module}.{alias.name}") for node in statements for alias in node.names]
        found[name] = {member if member in files else module for module, member in members} & files.keys()
    return found


def test_imports_have_no_circle_and_follow_the_layers():
    def layer(module):
        package = module.split(".")[1]
        return LAYERS.index(package) if package in LAYERS else None

    graph = imports()
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) > 100
    pairs = [(name, used) for name, own in graph.items() for used in own if None not in (layer(name), layer(used))]
    assert not [(name, used) for name, used in pairs if layer(used) > layer(name)]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("jemto.problem:Problem", "jemto:Problem"),
        ("jemto.problem:Constrained", "jemto.problem.problem:Constrained"),
        ("jemto.task:Task", "jemto:Task"),
        ("jemto.engine.result:Result", "jemto:Result"),
        ("jemto.algorithms:Proposal", "jemto.algorithms.state:Proposal"),
        ("jemto.algorithms.base:Algorithm", "jemto:Algorithm"),
        ("jemto.algorithms.settings:setting", "jemto.algorithms:setting"),
    ],
)
def test_released_paths(old, new):
    assert pkgutil.resolve_name(old) is pkgutil.resolve_name(new)
