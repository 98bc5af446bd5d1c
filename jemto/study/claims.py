"""The `[[published]]` entries of a study's plan."""

import math
from collections.abc import Mapping
from typing import Any

from jemto.errors import JemtoError, lookup, real, whole
from jemto.study.labels import select

DECISIONS = ("worse", "similar", "better")
_KEYS = (
    *("table", "method", "values", "measure", "statistic", "digits", "origin", "control", "not_run"),
    *("against", "counts", "decision", "problems"),
)


def check(table: Any, methods: list[str], tasks: Mapping[str, int]) -> dict[str, Any]:
    """One `[[published]]` entry in its stored form: either values by problem, or counts against a method."""
    if not isinstance(table, Mapping):
        raise JemtoError(f"each entry of published must be a table with the keys {', '.join(_KEYS)}")
    given = {lookup("key of published:", key, _KEYS): value for key, value in table.items()}
    checked: dict[str, Any] = {"table": str(given.get("table", ""))}
    if "not_run" in given:
        checked |= {"method": str(given.get("method", "")), "not_run": str(given["not_run"])}
    else:
        checked["method"] = lookup("method", given.get("method"), methods)
    checked["control"] = lookup("method", given["control"], methods) if "control" in given else None
    if "against" in given:
        return checked | {
            "against": lookup("method", given["against"], methods),
            "counts": _numbers("counts", given.get("counts"), 3),
            "decision": lookup("decision", given.get("decision", "better"), DECISIONS),
            "problems": sorted(select(given.get("problems"), tasks)),
        }
    if not isinstance(given.get("values"), Mapping):
        raise JemtoError("published needs values, a list for each problem; or against and counts")
    values = {lookup("problem", problem, tasks): own for problem, own in given["values"].items()}
    return checked | {
        "measure": lookup("measure", given.get("measure", "objective"), ("objective", "igd-rss", "successes")),
        "statistic": lookup("statistic", given.get("statistic", "mean"), ("mean", "median")),
        "origin": lookup("origin", given.get("origin", "optimum"), ("optimum", "best")),
        "digits": whole("digits", given["digits"], 1, 17) if "digits" in given else None,
        "values": {problem: _numbers(problem, own, tasks[problem], gaps=True) for problem, own in values.items()},
    }


def _numbers(label: str, values: Any, count: int, gaps: bool = False) -> list[float | None]:
    """With `gaps`, NaN stands for a value that the paper lacks, and becomes None."""
    if not isinstance(values, list) or len(values) != count:
        raise JemtoError(f"published {label} must be a list of {count} numbers")
    lacking = [gaps and isinstance(value, float) and math.isnan(value) for value in values]
    return [None if gap else real(f"published {label}", value) for value, gap in zip(values, lacking, strict=True)]
