"""The index of a study's folder.

study.json        the cells of the latest plan
cells/NAME/       one checkpoint folder a cell, and failure.json if it failed
"""

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from jemto.core.request import revision_on
from jemto.errors import JemtoError
from jemto.space.stored import as_text
from jemto.study.plan import Study
from jemto.system import archive
from jemto.system.files import write_atomically


def cell_folder(out: Path, name: str) -> Path:
    """Where a cell's results are."""
    if not re.fullmatch("[a-z0-9-]+", name):
        raise archive.DamagedFile(f"{out / 'study.json'} is damaged: {name!r} is not a cell's folder")
    return out / "cells" / name


def _write(path: Path, content: dict[str, Any]) -> None:
    text = json.dumps(archive.stamp("study") | content, indent=1, default=as_text).encode()
    if not path.is_file() or path.read_bytes() != text:
        write_atomically(path, text)


def _read(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except OSError as error:
        raise JemtoError(f"{path.parent} is not a study's folder: cannot read {path.name} ({error.strerror})") from None
    except ValueError:
        raise archive.DamagedFile(
            f"{path} is damaged; run the study again to rewrite it, no results are lost"
        ) from None
    archive.check_stamp(path, "study", content)
    return content


def folders(out: Path) -> dict[tuple[str, str], str]:
    """Where the latest plan's cells are, by their labels. Raises if a newer release has written it."""
    with suppress(archive.DamagedFile, KeyError, TypeError):
        cells = read(out)["cells"] if (out / "study.json").exists() else []
        return {(cell["problem"], cell["method"]): cell_folder(out, cell["folder"]).name for cell in cells}
    return {}


def write(out: Path, study: Study, places: Sequence[str]) -> None:
    """Record the plan, and its cells' folders. Those of earlier plans stay, and come back if a plan asks for them."""
    cells = [
        {"problem": cell.problem_label, "method": cell.method_label, "folder": place, "seeds": cell.seeds}
        | {"revision": revision_on(cell.algorithm, cell.problem), "settings": cell.algorithm.settings}
        | {"tasks": cell.problem.num_tasks, "dim": cell.problem.dim, "swept": dict(cell.swept)}
        for cell, place in zip(study.cells, places, strict=True)
    ]
    plan = {name: getattr(study, name) for name in ("name", "control", "resolution", "published", "indicator")}
    _write(out / "study.json", plan | {"cells": cells, "too_large": study._too_large})


def read(out: Path) -> dict[str, Any]:
    """The recorded plan."""
    return _read(out / "study.json")


def note_failure(folder: Path, message: str | None) -> None:
    """Record why a cell failed, if there is room to; or with None, that it no longer does."""
    with suppress(JemtoError, OSError):
        if message is None:
            (folder / "failure.json").unlink(missing_ok=True)
        else:
            _write(folder / "failure.json", {"message": message})


def failure(folder: Path) -> str | None:
    """Why a cell failed, if it did."""
    try:
        return _read(folder / "failure.json")["message"]
    except JemtoError:
        return None
