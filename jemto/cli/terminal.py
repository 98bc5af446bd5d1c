"""Output and options that the subcommands share."""

import json
import math
import sys
from collections.abc import Iterable, Sequence
from typing import Annotated, Any

import typer
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

Json = Annotated[bool, typer.Option("--json", help="Print JSON instead of tables.")]
Devices = Annotated[str | None, typer.Option(help='Devices to spread over: a count, or "all".')]
Interval = Annotated[float, typer.Option(help="Seconds between checkpoints.")]
Workers = Annotated[int | None, typer.Option(help="Processes that call host tasks side by side; -1 for every core.")]
CallTimeout = Annotated[float | None, typer.Option(help="Seconds after which a host call counts as failed.")]
OnError = Annotated[str, typer.Option(help="If a call fails: raise, or skip it as the worst cost.")]
TimeLimit = Annotated[float | None, typer.Option(help="Seconds after which to end with the best so far.")]
Verify = Annotated[bool, typer.Option(help="Evaluate a few stored points again before stored work is reused.")]


def say(message: str) -> None:
    """Write a line to standard error."""
    print(message, file=sys.stderr)


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a table whose cells are plain text. Long cells wrap on a terminal, and nothing is cut."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for name in header:
        table.add_column(Text(name), overflow="fold")
    for row in rows:
        table.add_row(*(Text(str(cell)) for cell in row))
    console = Console(width=None if sys.stdout.isatty() else 1000)
    console.print(Text(title, "bold"), table)


def print_json(content: Any) -> None:
    """Print it as `strict_json`."""
    print(strict_json(content))


def strict_json(content: Any) -> str:
    """In which NaN and infinities are null."""

    def plain(value: Any) -> Any:
        value = value.tolist() if hasattr(value, "tolist") else value
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(plain(content), default=str)
