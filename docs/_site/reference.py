"""The reference: each name that its pages list becomes that name's docstring, and no public name may be missing."""

import inspect
import pkgutil
import re
from pathlib import Path
from typing import Any

from jemto.algorithms import ALGORITHMS, Algorithm

DOCS = Path(__file__).parents[1]
_ENTRY = re.compile(r"^- `(jemto\.[\w.]+)`$", re.MULTILINE)
_EXPORTING = ("jemto", "jemto.algorithms", "jemto.problem", "jemto.study", "jemto.study.tables", "jemto.suites")
_NOT_BUILT_BY_USERS = ("Result", "History", "Uncertainty", "StudyResults", "State", "Interrupted")
_FOR_JAX = "tree_flatten, tree_unflatten, centred, frozen, parts, by_task, axes, axes_as, measure_traced, noise_keys"


def listed() -> dict[str, Any]:
    """By the names that the pages give them."""
    names = (name for page in sorted(DOCS.glob("reference/*.md")) for name in _ENTRY.findall(page.read_text()))
    return {name: pkgutil.resolve_name(name) for name in names}


def missing() -> list[str]:
    """The functions and classes that are exported, or that a page or an example uses, but that are not listed."""
    names = {f"{module}.{name}" for module in _EXPORTING for name in pkgutil.resolve_name(module).__all__}
    for page in [DOCS.parent / "README.md", *DOCS.rglob("*.md"), *DOCS.glob("examples/*.py")]:
        names |= set(re.findall(r"(?<![\w/])jemto(?:\.[A-Za-z]\w*)+", page.read_text()))
    known, found = list(listed().values()), {name: pkgutil.resolve_name(name) for name in sorted(names)}
    classes_and_functions = {
        name: own for name, own in found.items() if inspect.isclass(own) or inspect.isfunction(own)
    }
    return [name for name, own in classes_and_functions.items() if own not in known and "." not in own.__qualname__]


def method_docstring(method: type[Algorithm]) -> str:
    """A built-in method's own, with the settings that it inherits, and an example."""
    parts = [*method.__mro__, *type(getattr(method(), "solver", None)).__mro__]
    sections = (
        re.search(r"^Args:\n((?: .*\n?)+)", inspect.cleandoc(part.__doc__ or ""), re.MULTILINE) for part in parts
    )
    described: dict[str, str] = {}
    for name, text in (
        own
        for found in sections
        if found
        for own in re.findall(r"^    (\w.*?): (.*(?:\n {5}.*)*)", found[1], re.MULTILINE)
    ):
        described.setdefault(name, text)
    settings = "".join(
        f"    {name}: `{value!r}` by default; {described[name]}\n" for name, value in method().settings.items()
    )
    example = f'>>> jemto.algorithms.{method.__name__}() == jemto.get_algorithm("{method.name}")'
    summary = inspect.cleandoc(method.__doc__ or "").partition("\n\nArgs:")[0]
    return f"{summary}\n\nArgs:\n{settings}\nExamples:\n    {example}\n    True\n"


def _directive(entry: re.Match[str]) -> str:
    name, subject = entry[1], pkgutil.resolve_name(entry[1])
    if not inspect.isclass(subject):
        return f"```{{eval-rst}}\n.. autofunction:: {name}\n```\n"
    if subject in ALGORITHMS.values():
        return f"```{{eval-rst}}\n.. autoclass:: {name}(**settings)\n```\n"
    signature = "()" * (subject.__name__ in _NOT_BUILT_BY_USERS)
    hidden = ", ".join([_FOR_JAX, *getattr(subject, "_fields", ())] if issubclass(subject, tuple) else [_FOR_JAX])
    inherited = "   :inherited-members:\n" * (subject is Algorithm)
    options = f"   :members:\n{inherited}   :exclude-members: {hidden}\n"
    return f"```{{eval-rst}}\n.. autoclass:: {name}{signature}\n{options}```\n"


def _expand(app: Any, name: str, source: list[str]) -> None:
    if name.startswith("reference/"):
        source[0] = _ENTRY.sub(_directive, source[0])


def _describe(app: Any, what: str, name: str, subject: Any, options: Any, lines: list[str]) -> None:
    if what == "class" and subject in ALGORITHMS.values():
        lines[:] = method_docstring(subject).splitlines()


def setup(app: Any) -> None:
    if absent := missing():
        raise SystemExit(f"docs/reference does not list {', '.join(absent)}")
    app.connect("source-read", _expand)
    app.connect("autodoc-process-docstring", _describe, priority=100)  # Before the docstring's sections are read.
