"""Frames as Markdown, CSV and LaTeX, with users' text kept as text."""

import re
from typing import Any

import numpy as np
import pandas as pd

_LATEX = {char: f"\\{char}" for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "±": r"$\pm$",
    "≈": r"$\approx$",
    "−": "$-$",
}


def show(value: Any) -> str:
    """One cell as a line of text."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else f"{value:.5g}"
    return " ".join(re.sub(r"[\x00-\x1f\x7f]", " ", str(value)).split())


def cells(table: pd.DataFrame) -> list[list[str]]:
    """The header and the rows, as text."""
    return [list(map(show, row)) for row in (table.columns, *table.itertuples(index=False))]


def to_markdown(table: pd.DataFrame) -> str:
    """A pipe table.

    Examples:
        >>> from jemto.study import tables
        >>> import pandas as pd
        >>> table = pd.DataFrame({"task": ["a_1"], "loss": [0.5]})
        >>> tables.to_markdown(table).splitlines()[0]
        '| task | loss |'
    """

    def escape(text: str) -> str:
        return (
            re.sub(r"([\\`*_\[\]|~$])", r"\\\1", text).replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
        )

    header, *rows = ([escape(text) for text in row] for row in cells(table))
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *rows))


def to_latex(table: pd.DataFrame) -> str:
    """A `tabular` that needs no package.

    Examples:
        >>> from jemto.study import tables
        >>> import pandas as pd
        >>> table = pd.DataFrame({"task": ["a_1"], "loss": [0.5]})
        >>> "tabular" in tables.to_latex(table)
        True
    """
    header, *rows = (" & ".join(text.translate(str.maketrans(_LATEX)) for text in row) + r" \\" for row in cells(table))
    return "\n".join(
        [
            rf"\begin{{tabular}}{{{'l' * table.shape[1]}}}",
            r"\hline",
            header,
            r"\hline",
            *rows,
            r"\hline",
            "\\end{tabular}\n",
        ]
    )


def to_csv(table: pd.DataFrame) -> str:
    """Numbers in full. Text that a spreadsheet would run as a formula gets a leading apostrophe.

    Examples:
        >>> from jemto.study import tables
        >>> import pandas as pd
        >>> table = pd.DataFrame({"task": ["a_1"], "loss": [0.5]})
        >>> tables.to_csv(table).splitlines()
        ['task,loss', 'a_1,0.5']
    """

    def defuse(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and re.match(r"[\t\r\n]|\s*[=+\-@]", value) else value

    return table.map(defuse).rename(columns=defuse).to_csv(index=False, lineterminator="\n")
