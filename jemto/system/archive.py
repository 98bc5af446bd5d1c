"""The container of stored files: a NumPy .npz of plain arrays, with a versioned JSON header."""

import io
import json
import re
import tokenize
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from jemto.errors import JemtoError
from jemto.system.files import read_bytes, write_atomically

VERSIONS = {"result": 4, "checkpoint": 4, "study": 2}


class DamagedFile(JemtoError):
    """A stored file is truncated or corrupt, as opposed to missing or too new."""


def stamp(kind: str) -> dict[str, Any]:
    """The fields that begin every stored header."""
    return {"format": f"jemto-{kind}", "format_version": VERSIONS[kind]}


def check_stamp(path: Path, kind: str, header: Any) -> None:
    """Raise unless this release can read a file with that header."""
    if not isinstance(header, dict) or header.get("format") != f"jemto-{kind}":
        raise DamagedFile(f"{path} is not a jemto {kind} file")
    if header.get("format_version") not in range(1, VERSIONS[kind] + 1):
        raise JemtoError(
            f"{path} has format version {header.get('format_version')}, and this jemto reads up to "
            f"{VERSIONS[kind]}; upgrade jemto"
        )


def write(path: Path, kind: str, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Write atomically."""
    text = json.dumps(stamp(kind) | header, default=as_text).encode()
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as file:
        for name, values in ({"header": np.frombuffer(text, np.uint8)} | arrays).items():
            with file.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(values), allow_pickle=False)
    write_atomically(path, buffer.getvalue())


def read(path: Path, kind: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays. The zip format's checksums expose damage."""
    content = read_bytes(path)
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as file:
            members = {name.removesuffix(".npy"): io.BytesIO(file.read(name)) for name in file.namelist()}
        arrays = {name: np.lib.format.read_array(member, allow_pickle=False) for name, member in members.items()}
        header = json.loads(arrays.pop("header").tobytes())
    except (zipfile.BadZipFile, zlib.error, tokenize.TokenError, ValueError, KeyError, EOFError, RuntimeError) as error:
        raise DamagedFile(f"{path} is damaged, or is not a jemto {kind} file ({error})") from None
    check_stamp(path, kind, header)
    arrays.pop("allow_pickle", None)  # Under NumPy before 2.2, format 1 stored this keyword as an array.
    return header, arrays


def as_text(value: Any) -> str:
    """A name for an object that is the same in every process."""
    name = getattr(value, "__name__", None)
    return name if isinstance(name, str) else re.sub(r" at 0x[0-9a-fA-F]+", "", str(value))
