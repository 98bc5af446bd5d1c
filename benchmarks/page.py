"""The page of figures, from the published results."""

import ast
import textwrap
from pathlib import Path
from typing import Any

from benchmarks import runner
from benchmarks.processes import RELEASE, ROOT

PATH = ROOT / "docs" / "figures.md"
_OPENING = f"""# Measured figures

`python -m benchmarks NAME` measures a table again; see [contributing](contributing.md#benchmarks). The runner writes
this page. Seeds count from 0, and runs are in float64 unless said. "The release" is commit {RELEASE}.

Times are given as ratios within one run, and even those drift by tens of percent on a shared machine. No GPU or TPU
has been timed.
"""


def text() -> str:
    """With a section for each benchmark that has a published result."""
    results = {name: result for name in runner.NAMES if (result := runner.read(runner.PUBLISHED, name))}
    machines = "; ".join(sorted({result["machine"] for result in results.values()}))
    return "\n".join([f"{_OPENING}Measured on: {machines}.\n", *map(_section, results, results.values())])


def _section(name: str, result: dict[str, Any]) -> str:
    source = Path(ROOT, *runner.module_of(name).split(".")).with_suffix(".py").read_text()
    title, _, method = (ast.get_docstring(ast.parse(source)) or "").partition("\n\n")
    return f"## {title.rstrip('.')}\n\n{textwrap.fill(f'`{name}`. {method}', 120)}\n\n{table(result['figures'])}\n"


def table(figures: list[dict[str, Any]]) -> str:
    """In Markdown, without the columns that are empty."""
    columns = {
        "figure": [figure["name"] for figure in figures],
        "jemto": [_number(figure["value"]) for figure in figures],
        "the release": [_number(figure["release"]) for figure in figures],
        "bound": [_bound(figure) for figure in figures],
        "peer": [figure.get("peer", "") for figure in figures],
        "its figure": [_number(figure.get("peers_value")) for figure in figures],
    }
    columns = {header: cells for header, cells in columns.items() if any(cells)}
    rows = [list(columns), ["---"] * len(columns), *zip(*columns.values(), strict=True)]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _bound(figure: dict[str, Any]) -> str:
    limit = f"≤ {_number(figure['at_most'])}" if "at_most" in figure else f"≥ {_number(figure['at_least'])}"
    return limit if figure["kept"] else f"{limit}, **missed**"


def _number(value: float | None) -> str:
    if value is None:
        return ""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}" if 90 < value < 100 else f"{value:.3g}"
