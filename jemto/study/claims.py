"""The `[[published]]` entries of a study's plan."""

from collections.abc import Mapping
from typing import Any

from jemto.errors import JemtoError, lookup, real
from jemto.study.labels import select

_KEYS = ("table", "method", "measure", "values", "against", "counts", "problems")


def check(table: Any, methods: list[str], tasks: Mapping[str, int]) -> dict[str, Any]:
    """One `[[published]]` entry in its stored form: either values by problem, or counts against a method."""
    if not isinstance(table, Mapping):
        raise JemtoError(f"each entry of published must be a table with the keys {', '.join(_KEYS)}")
    given = {lookup("key of published:", key, _KEYS): value for key, value in table.items()}
    checked: dict[str, Any] = {
        "table": str(given.get("table", "")),
        "method": lookup("method", given.get("method"), methods),
    }
    if "against" in given:
        return checked | {
            "against": lookup("method", given["against"], methods),
            "counts": _numbers("counts", given.get("counts"), 3),
            "problems": sorted(select(given.get("problems"), tasks)),
        }
    if not isinstance(given.get("values"), Mapping):
        raise JemtoError("published needs values, a list for each problem; or against and counts")
    values = {lookup("problem", problem, tasks): own for problem, own in given["values"].items()}
    return checked | {
        "measure": lookup("measure", given.get("measure", "objective"), ("objective", "igd-rss")),
        "values": {problem: _numbers(problem, own, tasks[problem]) for problem, own in values.items()},
    }


def _numbers(label: str, values: Any, count: int) -> list[float]:
    if not isinstance(values, list) or len(values) != count:
        raise JemtoError(f"published {label} must be a list of {count} numbers")
    return [real(f"published {label}", value) for value in values]
