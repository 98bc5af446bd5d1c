"""Lists and selections of labels in a study's plan."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from jemto.algorithms import Algorithm
from jemto.errors import JemtoError, lookup
from jemto.problem import Problem, Task


def as_list(key: str, values: Any) -> Sequence[Any]:
    """`values`, where a single entry stands for a list of one."""
    values = [values] if isinstance(values, str | Mapping | Problem | Task | Algorithm) else values
    if not isinstance(values, Sequence):
        raise JemtoError(f"{key} must be a list, not {values!r}")
    return values


def select(names: Any, labels: Iterable[str]) -> set[str]:
    """The problem labels that a "problems" key picks: all for None, and all of its own for a suite's name."""
    if names is None:
        return set(labels)
    groups: dict[str, set[str]] = {}
    for label in labels:
        for name in (label, label.partition("/")[0]):
            groups.setdefault(name, set()).add(label)
    return {label for name in as_list("problems", names) for label in groups[lookup("problem", name, groups)]}
