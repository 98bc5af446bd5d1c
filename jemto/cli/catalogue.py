"""`jemto list` and `jemto data`."""

import inspect
from typing import Annotated, Any

import typer

from jemto.cli.terminal import Json, print_json, print_table
from jemto.errors import lookup

data_app = typer.Typer()


def _summary(thing: Any) -> str:
    return (inspect.getdoc(thing) or "").partition("\n")[0]


def _listed(pairs: dict[str, Any]) -> str:
    return " ".join(f"{name}={value}" for name, value in pairs.items())


def list_all(
    what: Annotated[
        str | None, typer.Argument(help="problems, algorithms, studies, or a method whose settings to show.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Show the built-in problems, methods and studies."""
    from jemto.algorithms import ALGORITHMS
    from jemto.study.plan import shipped
    from jemto.suites import SUITES, expand, options

    content: dict[str, Any] = {
        "problems": [
            {
                "name": name,
                "problems": expand(name),
                "budget": suite.budget,
                "options": options(name),
                "summary": _summary(suite.build),
            }
            for name, suite in SUITES.items()
        ],
        "algorithms": [
            {
                "name": name,
                "multiobjective": kind.multiobjective,
                "quadratic": kind.quadratic,
                "settings": kind().settings,
                "summary": _summary(kind),
            }
            for name, kind in ALGORITHMS.items()
        ],
        "studies": shipped(),
    }
    what = what and lookup("topic", what, [*content, *ALGORITHMS])
    if what in ALGORITHMS:
        content = {"settings": ALGORITHMS[what]().settings}
    elif what:
        content = {what: content[what]}
    if as_json:
        return print_json(content)
    if "settings" in content:
        print_table(f"{what}: {_summary(ALGORITHMS[str(what)])}", ["setting", "default"], content["settings"].items())
    if "problems" in content:
        rows = [
            [
                row["name"] + (f"/1…{len(row['problems'])}" if len(row["problems"]) > 1 else ""),
                f"{row['budget']:,}",
                f"{row['summary']} {_listed(row['options'])}",
            ]
            for row in content["problems"]
        ]
        print_table("Problems", ["name", "budget", "description and options"], rows)
    if "algorithms" in content:
        notes = {"multiobjective": " Takes several objectives.", "quadratic": " Quadratic in the number of tasks."}
        rows = [
            [row["name"], row["summary"] + "".join(note for key, note in notes.items() if row[key])]
            for row in content["algorithms"]
        ]
        print_table("Methods (jemto list NAME shows the settings)", ["name", "description"], rows)
    if "studies" in content:
        print("Studies (jemto study NAME --out DIR):", ", ".join(content["studies"]))


@data_app.callback(invoke_without_command=True)
def status(context: typer.Context, as_json: Json = False) -> None:
    """Show or fetch the official benchmark data."""
    if context.invoked_subcommand:
        return
    from jemto.suites import data

    suites = {
        suite: {"files": len(data.checksums(suite)), "lacking": len(data.lacking(suite))} for suite in data.FOLDERS
    }
    if as_json:
        return print_json({"folder": str(data.root()), "suites": suites})
    rows = [
        [
            suite,
            own["files"],
            f"{own['lacking']} missing or damaged; run `jemto data fetch {suite}`" if own["lacking"] else "ready",
        ]
        for suite, own in suites.items()
    ]
    print_table(f"Data in {data.root()}", ["suite", "files", "state"], rows)


@data_app.command()
def fetch(
    suite: Annotated[str | None, typer.Argument(help="One suite; all by default.")] = None,
    source: Annotated[str | None, typer.Option(help="The address of a mirror.")] = None,
    as_json: Json = False,
) -> None:
    """Download what is missing or damaged, checking each file's SHA-256 sum."""
    from jemto.engine.progress import progress_bar
    from jemto.suites import data

    fetched = {}
    for name in [lookup("suite", suite.partition("/")[0], data.FOLDERS)] if suite else data.FOLDERS:
        with progress_bar(name, not as_json, waiting="checking") as show:
            fetched[name] = data.fetch(name, source or data.SOURCE, show)
    if as_json:
        return print_json({"folder": str(data.root()), "fetched": fetched})
    print(f"fetched {sum(fetched.values())} file(s) into {data.root()}")
