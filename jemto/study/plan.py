"""What a study consists of, from Python values or a TOML file."""

import itertools
import math
import os
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from jemto import suites
from jemto.algorithms import ALGORITHMS, Algorithm
from jemto.core.start import float_type
from jemto.engine.seeds import seed_list
from jemto.errors import JemtoError, TooLarge, lookup, real, whole
from jemto.problem import Problem, Task
from jemto.storage import identity, source
from jemto.study import claims, references
from jemto.study.frames import INDICATORS
from jemto.study.labels import as_list, select
from jemto.system.files import as_path, read_text

SHIPPED = Path(__file__).parent / "papers"
_KEYS = ("name", "problems", "methods", "seeds", "budget", "dtype", "control", "resolution", "indicator", "published")
_LIMITS = {"cells": 10_000, "runs": 1_000_000, "evaluations": 10**13}


@dataclass(frozen=True)
class Cell:
    """One method on one problem.

    Attributes:
        folder: for new results. Its name has a hash of all that decides them, except how the user's
            functions behave, and then one of the labels.
        explicit: the settings that the plan names.
        swept: its value of each option and setting that the plan varies, by "problem.NAME" or "method.NAME".
    """

    problem_label: str
    method_label: str
    problem: Problem
    algorithm: Algorithm
    budget: int | None
    seeds: list[int]
    folder: str
    explicit: tuple[str, ...] = ()
    swept: Mapping[str, Any] = field(default_factory=dict)

    @property
    def evaluations(self) -> int:
        """For one seed and all tasks."""
        return sum(int(own) or self.budget or 0 for own in self.problem.budget)


class Study:
    """A checked plan. The arguments are also the keys of a study file.

    An entry of `problems` or `methods` is a name, "file.py:name", an object, or a mapping with one of
    those as "name". The mapping's other keys are options or settings, where a list is a sweep, or:
    "label", "seeds" and "budget"; for a problem, "start"; for a method, "problems" to run it on.

    Args:
        problems: a suite's name stands for all its problems.
        seeds: a count, or a list.
        budget: evaluations a task; by default each built-in problem's own. A problem's entry overrides it,
            and a method's overrides both.
        control: label of the method that the others are tested against; the first by default.
        resolution: errors below this count as zero in comparisons.
        indicator: by which fronts are compared: "igd", "igd+" or "hypervolume".
        published: tables of published values to set beside the results.
        folder: where "file.py" is looked for.

    Examples:
        >>> problem = {"name": "synthetic", "tasks": 3, "dim": 2}
        >>> study = jemto.study.Study([problem], ["de", "mfea"], seeds=3, budget=500)
        >>> len(study.cells)
        2
    """

    def __init__(
        self,
        problems: Sequence[Any],
        methods: Sequence[Any],
        *,
        name: str = "study",
        seeds: int | Iterable[int] = 30,
        budget: int | None = None,
        dtype: Any = "float64",
        control: str | None = None,
        resolution: float = 1e-8,
        indicator: str = "igd",
        published: Sequence[Mapping[str, Any]] = (),
        folder: str | os.PathLike[str] = ".",
    ) -> None:
        self.name, self.resolution = str(name), real("resolution", resolution, 0)
        self.dtype = float_type(dtype.strip().lower() if isinstance(dtype, str) else dtype).name
        self.indicator, seeds = lookup("indicator", indicator, INDICATORS), seed_list(seeds)
        method_entries = list(_entries("methods", methods, ("seeds", "budget", "problems")))
        problem_entries = list(_entries("problems", problems, ("seeds", "budget", "start")))
        _check_size("cells", len(method_entries) * len(problem_entries))
        files = references.Files(as_path("folder", folder))
        chosen = _by_label("method", (_method(entry, files) for entry in method_entries))
        posed, too_large = _posed(problem_entries, files)

        self.cells: list[Cell] = []
        options, settings = _varied(problem_entries), _varied(method_entries)
        wanted = {label: select(fixed.get("problems"), posed | too_large) for label, (_, fixed) in chosen.items()}
        for problem_label, (problem, on_problem) in posed.items():
            outline = identity.outline(problem)
            for method_label, (algorithm, on_method) in chosen.items():
                if problem_label not in wanted[method_label]:
                    continue
                budgets = on_method.get("budget"), on_problem.get("budget"), budget, problem.default_budget
                own_budget = next((whole("budget", own, 1) for own in budgets if own is not None), None)
                if own_budget is None and not problem.budget.all():
                    raise JemtoError(f'problem "{problem_label}" needs a budget')
                lists = [seed_list(own["seeds"]) for own in (on_problem, on_method) if "seeds" in own]
                labels, own_seeds = (problem_label, method_label), min(lists or [seeds], key=len)
                place = _folder(problem, algorithm, (outline, own_budget, self.dtype), labels)
                swept = _values("problem", options, on_problem["options"])
                swept |= _values("method", settings, algorithm.settings)
                self.cells.append(
                    Cell(*labels, problem, algorithm, own_budget, own_seeds, place, on_method["explicit"], swept)
                )
        self._too_large = [
            {"problem": problem_label, "method": label, "message": message}
            | {size: given[size] for size in ("tasks", "dim") if size in given}
            | {"swept": _values("problem", options, given) | _values("method", settings, algorithm.settings)}
            for problem_label, (message, given) in too_large.items()
            for label, (algorithm, _) in chosen.items()
            if problem_label in wanted[label]
        ]
        _check_size("runs", sum(len(cell.seeds) for cell in self.cells))
        _check_size("evaluations", sum(len(cell.seeds) * cell.evaluations for cell in self.cells))
        self.control = next(iter(chosen)) if control is None else lookup("control method", control, chosen)
        tasks = {label: problem.num_tasks for label, (problem, _) in posed.items()}
        self.published = [claims.check(table, list(chosen), tasks) for table in as_list("published", published)]

    @classmethod
    def from_file(cls, path: str | os.PathLike[str], **changes: Any) -> Self:
        """Read a TOML file, or a shipped study by its name. `changes` replace top-level keys."""
        path = as_path("path", path)
        if not path.exists() and not path.suffix and len(path.parts) == 1:
            path = SHIPPED / f"{lookup('shipped study', path, shipped())}.toml"
        try:
            content = tomllib.loads(read_text(path))
        except tomllib.TOMLDecodeError as error:
            raise JemtoError(f"{path} is not valid TOML: {error}") from None
        try:
            keys = _unique((lookup("key", key, _KEYS), value) for key, value in content.items())
            defaults: dict[str, Any] = {"name": path.stem, "problems": [], "methods": [], "folder": path.parent}
            return cls(**defaults | keys | changes)
        except JemtoError as error:
            raise JemtoError(f"{path}: {error}") from error


def shipped() -> list[str]:
    """Names of the studies that come with the package."""
    return sorted(path.stem for path in SHIPPED.glob("*.toml"))


@dataclass(frozen=True)
class _Entry:
    subject: Any
    label: str | None
    fixed: dict[str, Any]
    options: dict[str, Any]
    swept: dict[str, Any]

    def labelled(self, name: str, options: Mapping[str, Any]) -> str:
        """The given label and the swept values, or else the name and every option."""
        shown = self.swept if self.label else options
        listed = ", ".join(f"{key}={value}" for key, value in sorted(shown.items()))
        return (self.label or name) + (f" ({listed})" if listed else "")


def _unique(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key in found:
            raise JemtoError(f'"{key}" is given twice')
        found[key] = value
    return found


def _entries(key: str, values: Any, reserved: tuple[str, ...]) -> Iterator[_Entry]:
    """One entry for each combination of swept values."""
    if not as_list(key, values):
        raise JemtoError(f"{key} must list at least one entry")
    for value in as_list(key, values):
        given = value if isinstance(value, Mapping) else {"name": value}
        special = ("name", "label", *reserved)
        options = _unique((str(k).lower() if str(k).lower() in special else k, v) for k, v in given.items())
        if not isinstance(options.get("name"), str | Problem | Task | Algorithm):
            raise JemtoError(f'each entry of {key} needs a "name"; this one is {value!r}')
        subject, label = options.pop("name"), options.pop("label", None)
        fixed = {name: options.pop(name) for name in reserved if name in options}
        if isinstance(subject, str) and not references.is_file_reference(subject):
            known = [
                *special,
                *(
                    ALGORITHMS[lookup("algorithm", subject, ALGORITHMS)]().settings
                    if key == "methods"
                    else suites.options(subject)
                ),
            ]
            options = _unique((lookup(f"key of {subject}:", name, known), v) for name, v in options.items())
        sweeps = {name: own for name, own in options.items() if isinstance(own, list)}
        for name in (name for name, own in sweeps.items() if not own):
            raise JemtoError(f"the sweep over {name} is empty")
        _check_size("cells", math.prod(map(len, sweeps.values())))
        for combination in itertools.product(*sweeps.values()):
            swept = dict(zip(sweeps, combination, strict=True))
            yield _Entry(subject, None if label is None else str(label), fixed, options | swept, swept)


def _varied(entries: list[_Entry]) -> list[str]:
    """The keys that are swept, or that entries of one name give different values."""
    seen: dict[tuple[str, str], str] = {}
    keys = [key for entry in entries for key in entry.swept]
    for entry in entries:
        for key, value in entry.options.items() if isinstance(entry.subject, str) else ():
            keys += [key] * (seen.setdefault((entry.subject, key), repr(value)) != repr(value))
    return list(dict.fromkeys(keys))


def _values(side: str, keys: list[str], given: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the `keys`, as numbers or text."""
    own = {key: given[key].item() if isinstance(given[key], np.generic) else given[key] for key in keys if key in given}
    return {f"{side}.{key}": value if isinstance(value, int | float) else str(value) for key, value in own.items()}


def _method(entry: _Entry, files: references.Files) -> tuple[str, Algorithm, dict[str, Any]]:
    if isinstance(entry.subject, str):
        algorithm = references.find_algorithm(entry.subject, entry.options, files)
    elif isinstance(entry.subject, Algorithm):
        algorithm = entry.subject.replace(**entry.options)
    else:
        raise JemtoError(f"{entry.subject!r} is not a method")
    given = {
        name: algorithm.settings[name] for name in (lookup("setting", key, algorithm.settings) for key in entry.options)
    }
    name = type(algorithm).__name__ if algorithm.name == "custom" else algorithm.name
    return entry.labelled(name, _changed(algorithm) | given), algorithm, entry.fixed | {"explicit": tuple(given)}


def _posed(entries: list[_Entry], files: references.Files) -> tuple[dict[str, Any], dict[str, Any]]:
    """By their labels: the problems, and the reason and the options of each that is too large even to build."""
    built: list[tuple[str, Problem, dict[str, Any]]] = []
    too_large = {}
    for entry in entries:
        try:
            built += _problems(entry, files)
        except TooLarge as error:
            too_large[entry.labelled(str(entry.subject), entry.options)] = str(error), entry.options
            if len(too_large) == len(entries):
                raise
    return _by_label("problem", built), too_large


def _problems(entry: _Entry, files: references.Files) -> Iterator[tuple[str, Problem, dict[str, Any]]]:
    subject, defaults = entry.subject, {}
    subject = Problem([subject], name=subject.name or "problem") if isinstance(subject, Task) else subject
    if isinstance(subject, Problem) and not entry.options:
        found = {subject.name: subject}
    elif not isinstance(subject, str):
        raise JemtoError(f"{subject!r} is not a problem, or takes no options")
    elif references.is_file_reference(subject):
        found = {subject.rpartition(":")[2]: references.find_problem(subject, entry.options, files)}
    else:
        found = {name: suites.get_problem(name, **entry.options) for name in suites.expand(subject)}
        defaults = {key: value for key, value in suites.options(subject).items() if value is not None}
    for name, problem in found.items():
        label = entry.labelled(name, entry.options) + (
            f"/{name.rpartition('/')[2]}" if entry.label and len(found) > 1 else ""
        )
        yield (
            label,
            problem.scheduled(start=entry.fixed.get("start")),
            entry.fixed | {"options": defaults | entry.options},
        )


def _by_label(kind: str, entries: Iterable[tuple[str, Any, dict[str, Any]]]) -> dict[str, Any]:
    try:
        return _unique((label, rest) for label, *rest in entries)
    except JemtoError as error:
        raise JemtoError(f"{kind}s: {error}") from error


def _changed(algorithm: Algorithm) -> dict[str, Any]:
    """A built-in method's settings that differ from its defaults."""
    return identity.chosen(algorithm) if ALGORITHMS.get(algorithm.name) is type(algorithm) else {}


def folder_name(problem: Problem, algorithm: Algorithm, *hashes: str) -> str:
    """A cell's name: something to read, and then the `hashes`."""
    readable = re.sub(r"[^a-z0-9]+", "-", f"{problem.name[:40]}-{algorithm.name[:20]}".lower()).strip("-")
    return "-".join([readable, *hashes]).lstrip("-")


def _folder(problem: Problem, algorithm: Algorithm, posed_as: tuple[Any, ...], labels: tuple[str, str]) -> str:
    # Defaults are left out of the digest, so that a release which adds or retunes one finds the same folder.
    kind = source.digest(posed_as, identity.names(algorithm), identity.chosen(algorithm))
    return folder_name(problem, algorithm, kind, source.digest(labels)[:8])


def _check_size(what: str, count: int) -> None:
    if count > _LIMITS[what]:
        raise JemtoError(f"this study has {count:,} {what}, above the limit of {_LIMITS[what]:,}; split or reduce it")
