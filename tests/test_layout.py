"""Imports point one way, and the released import paths still lead to the same objects."""

import ast
import functools
import graphlib
import importlib
import pkgutil
import subprocess
import sys
from pathlib import Path

import pytest

import jemto
from jemto.compat.old_paths import MOVED

ROOT = Path(jemto.__file__).parent
# fmt: off
LAYERS = [
    "compat.old_paths", "errors", "system", "data", "backend", "space", "operators", "descents", "evaluation",
    "problem", "transfer", "suites", "core", "algorithms", "results", "storage", "compat.earlier_calls", "engine",
    "study", "cli", "__main__",
]
# fmt: on


@functools.cache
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
        name = module.removeprefix("jemto.").replace("compat.migrations", "storage")
        return 0 if name == "compat" else LAYERS.index(name if name in LAYERS else name.split(".")[0])

    graph = imports()
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) > 100
    pairs = [(name, used) for name, own in graph.items() for used in own]
    assert not [(name, used) for name, used in pairs if layer(used) > layer(name)]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("jemto.problem:Problem", "jemto:Problem"),
        ("jemto.problem:Constrained", "jemto.problem.problem:Constrained"),
        ("jemto.operators.population:pick", "jemto.operators.indexing:pick"),
        ("jemto.operators.population:argsort", "jemto.operators.ordering:argsort"),
        ("jemto.operators.population:ranks", "jemto.operators.ordering:ranks"),
        ("jemto.task:Task", "jemto:Task"),
        ("jemto.engine.result:Result", "jemto:Result"),
        ("jemto.algorithms:Proposal", "jemto.algorithms.state:Proposal"),
        ("jemto.algorithms.base:Algorithm", "jemto:Algorithm"),
        ("jemto.algorithms.settings:setting", "jemto.algorithms:setting"),
    ],
)
def test_released_paths(old, new):
    assert pkgutil.resolve_name(old) is pkgutil.resolve_name(new)


def test_every_old_path_leads_to_a_module_and_hides_none():
    for old, new in MOVED.items():
        assert importlib.import_module(old).__name__ == new and old not in imports()
    from jemto.algorithms.solvers import DE, Solver

    assert issubclass(DE, Solver)


def test_a_worker_imports_only_numpy():
    code = "import sys, jemto.evaluation.worker_process; print(sorted({'jax', 'scipy', 'pandas'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"


def test_every_method_is_listed_under_its_own_name_and_exported():
    from jemto import algorithms

    for name, method in algorithms.ALGORITHMS.items():
        assert method.name == name and method.__name__ in algorithms.__all__
    assert all(hasattr(algorithms, name) for name in algorithms.__all__) and not hasattr(algorithms, "absent")


@pytest.mark.slow
def test_a_method_loads_alone_and_the_rest_on_demand():
    code = """
import sys, jemto
assert jemto.get_algorithm("DE").name == "de" and "jemto.algorithms.multitask.mfea" not in sys.modules
assert jemto.algorithms.mfea.MFEA is jemto.algorithms.MFEA
jemto.algorithms.ALGORITHMS["mine"] = jemto.algorithms.GA
print(jemto.get_algorithm("mine").name)
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "ga\n"
