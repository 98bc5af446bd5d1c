"""A short summary with a table, as text and as HTML. Whatever users have named stays text in both."""

from html import escape
from typing import Any, NamedTuple

import numpy as np

SHOWN_TASKS, SHOWN_VARIABLES = 5, 6
_WIDEST_CELL = 28


def cell(value: Any, width: int = _WIDEST_CELL) -> str:
    """A value on one short line."""
    if isinstance(value, float | np.floating):
        return f"{value:.6g}"
    if isinstance(value, int | np.integer) and not isinstance(value, bool):
        return f"{value:,}"
    text = "".join(own if own.isprintable() else repr(own)[1:-1] for own in str(value)[: width + 1])
    return text if len(text) <= width else text[: width - 1] + "…"


def counted(count: int, noun: str) -> str:
    """Such as "1 task" and "1,000 tasks"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


class Sheet(NamedTuple):
    """A title, some facts by their labels, and a table whose first row is its header."""

    title: str
    facts: dict[str, str]
    table: list[list[str]]
    footer: str = ""

    def text(self) -> str:
        """For a terminal."""
        indent, widths = max(map(len, self.facts)), [max(map(len, column)) for column in zip(*self.table, strict=True)]
        lines = [self.title, *(f"  {label:>{indent}}: {fact}" for label, fact in self.facts.items()), ""]
        for first, *others in self.table:
            lines.append("  " + "  ".join([first.ljust(widths[0]), *map(str.rjust, others, widths[1:])]).rstrip())
        return "\n".join(lines + [f"  {self.footer}"] * bool(self.footer))

    def html(self) -> str:
        """For a notebook, which is told not to read dollar signs as mathematics."""

        def row(tag: str, cells: list[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{escape(own)}</{tag}>" for own in cells) + "</tr>"

        facts = "".join(f"<br>{escape(label)}: {escape(fact)}" for label, fact in self.facts.items())
        body = "".join(row("td", own) for own in self.table[1:])
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{escape(self.title)}</b>{facts}</p>'
            f"<table><thead>{row('th', self.table[0])}</thead><tbody>{body}</tbody></table>"
            f"<p>{escape(self.footer)}</p></div>"
        )
