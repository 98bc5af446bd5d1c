"""Where the official data lives, how it is fetched, and how it is read.

Every file is checked against the SHA-256 sums in `checksums.txt` before it is parsed.
"""

import hashlib
import io
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs

from jemto.errors import JemtoError, lookup
from jemto.system.files import write_atomically

SOURCE = (
    "https://raw.githubusercontent.com/intLyc/MTO-Platform/"
    "8f1c5463c7db4307d8e83ee05c8cac230994a591/MTO/Problems/Multi-task/"
)
FOLDERS = {
    "cec17-mtso": "CEC17-MTSO",
    "cec19-matso": "CEC19-MaTSO",
    "wcci20-mtso": "WCCI20-MTSO",
    "wcci20-matso": "WCCI20-MaTSO",
    "cec17-mtmo": "CEC17-MTMO",
    "cec19-matmo": "CEC19-MaTMO",
}
# These lie in a sibling of the `SOURCE`, and have no level "Tasks". A mirror holds all suites side by side.
_SEVERAL_OBJECTIVES = ("cec17-mtmo", "cec19-matmo")


def root() -> Path:
    """The folder in `JEMTO_DATA`, or else the user's cache."""
    return Path(os.environ.get("JEMTO_DATA") or platformdirs.user_cache_path("jemto") / "data").expanduser()


@cache
def checksums(suite: str) -> dict[str, str]:
    """A suite's files, as paths below `root()`, and their SHA-256 sums."""
    lines = (resources.files("jemto.suites") / "checksums.txt").read_text().splitlines()
    return {path: digest for digest, path in map(str.split, lines) if path.startswith(f"{FOLDERS[suite]}/")}


def _read(suite: str, path: str) -> bytes:
    file = root() / path
    remedy = f"run `jemto data fetch {suite}`, or set JEMTO_DATA to a folder that holds the data"
    try:
        content = file.read_bytes()
    except FileNotFoundError:
        raise JemtoError(f"{suite} needs its official data and {file} is missing; {remedy}") from None
    except OSError as error:
        raise JemtoError(f"cannot read {file}: {error.strerror}") from None
    if hashlib.sha256(content).hexdigest() != checksums(suite)[path]:
        raise JemtoError(f"{file} is damaged (its SHA-256 sum is wrong); {remedy}")
    return content


def lacking(suite: str) -> list[str]:
    """The suite's files that are missing or damaged."""
    paths = []
    for path in checksums(suite):
        try:
            _read(suite, path)
        except JemtoError:
            paths.append(path)
    return paths


def _named(suite: str, name: str) -> io.BytesIO:
    level = "" if suite in _SEVERAL_OBJECTIVES else "Tasks/"
    return io.BytesIO(_read(suite, f"{FOLDERS[suite]}/{level}{name}"))


def text(suite: str, name: str) -> np.ndarray:
    """A table of numbers in a text file."""
    return np.loadtxt(_named(suite, name))


def matlab(suite: str, name: str) -> dict[str, Any]:
    """The variables of a MATLAB file."""
    from scipy.io import loadmat

    return loadmat(_named(suite, name))


def fetch(suite: str, source: str = SOURCE, show: Callable[[float], None] = lambda share: None) -> int:
    """Download what `suite` lacks and return the number of files written. Equal files are downloaded once."""
    import pooch

    suite = lookup("suite", suite, FOLDERS)
    if source == SOURCE and suite in _SEVERAL_OBJECTIVES:
        source = SOURCE.replace("/Multi-task/", "/Multi-objective%20Multi-task/")
    pooch.get_logger().setLevel("WARNING")
    copies: dict[str, list[str]] = {}
    for path in lacking(suite):
        copies.setdefault(checksums(suite)[path], []).append(path)

    def download(digest: str) -> None:
        first, *others = (root() / path for path in copies[digest])
        url = f"{source.rstrip('/')}/{copies[digest][0]}"
        try:
            for file in (first, *others):
                file.parent.mkdir(parents=True, exist_ok=True)
            pooch.retrieve(url, f"sha256:{digest}", first.name, first.parent)
        except (OSError, ValueError) as error:
            raise JemtoError(f"could not fetch {url}: {error}") from None
        for other in others:
            write_atomically(other, first.read_bytes())

    with ThreadPoolExecutor(8) as pool:
        for done, _ in enumerate(pool.map(download, copies), 1):
            show(done / len(copies))
    show(1)
    return sum(map(len, copies.values()))
