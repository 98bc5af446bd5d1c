"""A study as one HTML page that needs no other file."""

import base64
import io
import os

import jinja2
from matplotlib.figure import Figure

from jemto.study import formats, plots, scaling, tables
from jemto.study.outcomes import StudyResults
from jemto.system.files import as_path, write_atomically

_MAX_PROBLEMS, _MAX_SWEEPS = 40, 6


def _encoded(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=90)
    return base64.b64encode(buffer.getvalue()).decode()


def _figures(study: StudyResults, problem: str) -> list[tuple[str, str]]:
    """Captions and images: all methods together, then the first that learned about pairs."""
    results = study.on(problem)
    if next(iter(results.values())).front_f is None:
        figures = [("Median and quartiles of the best so far", plots.convergence(results))]
    else:
        figures = [("Pareto fronts of the first seed", plots.front(results))]
        if all("objectives" in result.history.learned for result in results.values()):
            figures.append(("Median and quartiles of the IGD", plots.igd(results)))
    for method, result in results.items():
        if result.history.pairwise and len(result.names) > 2:
            figures.append((f"Who learns from whom under {method}", plots.transfer(result)))
            break
    return [(caption, _encoded(figure)) for caption, figure in figures]


def _overview(study: StudyResults, weigh: str, ranked: bool) -> list[tuple[str, str]]:
    """Captions and images of the whole study."""
    figures = [
        (f"Error, time and memory against {over}", plots.scaling(study, over))
        for over in scaling.swept(study)[:_MAX_SWEEPS]
    ]
    if ranked:
        figures.append(
            ("Average ranks; a bar joins those that do not differ significantly", plots.ranks(study, weigh=weigh))
        )
    return [(caption, _encoded(figure)) for caption, figure in figures]


def write_report(study: StudyResults, path: str | os.PathLike[str], *, weigh: str | None = None) -> None:
    """Write tables, figures, failures and settings. `weigh` is as in `tables.study_tables`."""
    weigh = tables.weighing(study, weigh)
    found = tables.study_tables(study, weigh=weigh) | tables.cost_tables(study)
    environment = jinja2.Environment(loader=jinja2.PackageLoader("jemto.study", "."), autoescape=True, trim_blocks=True)
    methods = {method: result for (_, method), result in study.results.items()}
    page = environment.get_template("report.html").render(
        study=study,
        runs=sum(len(result.seeds) for result in study.results.values()),
        weigh=weigh,
        tables=[(name, tables.TITLES[name], formats.cells(table)) for name, table in found.items()],
        overview=_overview(study, weigh, "Holm p" in found.get("ranking", ())),
        figures={problem: _figures(study, problem) for problem in study.problems[:_MAX_PROBLEMS]},
        methods=methods,
    )
    write_atomically(as_path("path", path), page.encode())
