"""The index of a study's folder.

study.json        the cells of the latest plan
cells/NAME/       one checkpoint folder a cell, and failure.json if it failed
"""

import json
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from jemto.errors import JemtoError
from jemto.files import write_atomically
from jemto.storage import archive
from jemto.study.plan import Study


def cell_folder(out: Path, name: str) -> Path:
    """Where a cell's results are."""
    if not re.fullmatch("[a-z0-9-]+", name):
        raise archive.DamagedFile(f"{out / 'study.json'} is damaged: {name!r} is not a cell's folder")
    return out / "cells" / name


def _write(path: Path, content: dict[str, Any]) -> None:
    text = json.dumps(archive.stamp("study") | content, indent=1).encode()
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


def write(out: Path, study: Study) -> None:
    """Record the plan. Cells of earlier plans stay on disk, and come back if a plan asks for them."""
    path = out / "study.json"
    if path.exists():
        with suppress(archive.DamagedFile):
            _read(path)  # Never overwrite a newer format.
    cells = [
        {"problem": c.problem_label, "method": c.method_label, "folder": c.folder, "seeds": c.seeds}
        for c in study.cells
    ]
    _write(
        path, {name: getattr(study, name) for name in ("name", "control", "resolution", "published")} | {"cells": cells}
    )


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
