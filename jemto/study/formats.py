"""Frames as Markdown, CSV and LaTeX, with users' text kept as text."""

import re
import unicodedata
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
    '"': r'\texttt{"}',
    "`": r"\textasciigrave{}",
}
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau phi chi psi omega"
_LATEX |= {own: f"$\\{name}$" for own, name in zip("αβγδεζηθικλμνξπρστφχψω", _GREEK.split(), strict=True)}
_LATEX |= {own: f"$\\{unicodedata.name(own).split()[-1].title().replace('md', 'mbd')}$" for own in "ΓΔΘΛΞΠΣΦΨΩ"}
_LATEX |= {"≤": r"$\leq$", "≥": r"$\geq$", "∞": r"$\infty$"}
# The letters and signs that pdfLaTeX sets without a package.
_SETTABLE = re.compile("[ -~¡-ſ–—‘’“”…€→](?<![«»ÐðÞþĄąĐđĘęĦħĮįĸĿŀŉŊŋŦŧŲųſ])")


class Entry(str):
    """A table's cell that may be the `best` of its row, and may have the `sign` of a test."""

    best: bool = False
    sign: str = ""


def show(value: Any) -> str:
    """One cell as a line of text."""
    if isinstance(value, Entry):
        return value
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


def _latex(text: str) -> str:
    def letter(own: str) -> str:
        if own in _LATEX or _SETTABLE.match(own):
            return _LATEX.get(own, own)
        # XeLaTeX and LuaLaTeX take any letter, at which pdfLaTeX would stop.
        return rf"\ifdefined\Umathchar {own}\else{{[}}U+{ord(own):04X}{{]}}\fi{{}}"

    return re.sub("-(?=-)", "-{}", "".join(map(letter, unicodedata.normalize("NFC", text))))


def _bold(table: pd.DataFrame) -> np.ndarray:
    """Which cells are the best: entries that say so, and the least numbers along the axis in attrs["least"]."""
    bold = np.array([[getattr(own, "best", False) for own in row] for row in table.itertuples(index=False)], bool)
    bold = bold.reshape(table.shape)
    if "least" in table.attrs:
        axis, names = table.attrs["least"]
        chosen = np.array([name in names and kind.kind == "f" for name, kind in table.dtypes.items()], bool)
        numbers = table.iloc[:, chosen].to_numpy(float)
        bold[:, chosen] = numbers == np.fmin.reduce(numbers, axis, keepdims=True, initial=np.inf)
    return bold


def _footer(table: pd.DataFrame) -> list[list[str]]:
    """A row that counts each column's signs, if any has some."""
    columns = [[getattr(own, "sign", "") for own in column] for _, column in table.items()]
    signs = "+≈−" + "?" * any("?" in column for column in columns)
    counts = ["/".join(str(column.count(sign)) for sign in signs) * any(column) for column in columns]
    return [[counts[0] or "/".join(signs), *counts[1:]]] if any(counts) else []


def to_latex(table: pd.DataFrame) -> str:
    """A `tabular` that needs no package. A study's tables have the best in bold, and its summary a +/≈/− footer.

    Examples:
        >>> from jemto.study import tables
        >>> import pandas as pd
        >>> table = pd.DataFrame({"task": ["a_1"], "loss": [0.5]})
        >>> "tabular" in tables.to_latex(table)
        True
    """
    header, *body = ([_latex(text) for text in row] for row in cells(table))
    for row, column in np.argwhere(_bold(table)):
        body[row][column] = rf"\textbf{{{body[row][column]}}}"
    lines = [rf"\begin{{tabular}}{{{'l' * table.shape[1]}}}", r"\hline"]
    for part in filter(None, ([header], body, [list(map(_latex, row)) for row in _footer(table)])):
        lines += [*(" & ".join(row) + r" \\" for row in part), r"\hline"]
    return "\n".join([*lines, "\\end{tabular}\n"])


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
