"""Reading typed text, and writing files so that a crash leaves the old content or the new."""

import codecs
import errno
import os
import secrets
import tempfile
from pathlib import Path
from typing import Any

from jemto.errors import JemtoError

USER_MODULE_PREFIX = "_jemto_user_"
"""Begins the name of each module that is made from a user's Python file."""
_BLOCK = 2**20


def as_path(name: str, path: Any) -> Path:
    """A user's path, in which a leading ~ is the home folder."""
    if not isinstance(path, str | bytes | os.PathLike):
        raise JemtoError(f"{name} must be a path, not {path!r}")
    return Path(os.path.expanduser(os.fsdecode(path)))


def write_atomically(path: Path, content: bytes) -> None:
    """Replace `path` in one step, after the content has reached the disk."""
    temporary = path.parent / f".{secrets.token_hex(8)}.part"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with temporary.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            os.replace(temporary, path)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise JemtoError(f"cannot write {path}: {error.strerror}") from error


def check_writable(path: Path) -> None:
    """Fail now, rather than after a long run, if `path` cannot be written."""
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if path.is_dir():
        raise JemtoError(f"cannot write {path}: it is a folder")
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise JemtoError(f"cannot write {path}: {folder} is not a writable folder")


def check_room(folder: Path, size: int) -> None:
    """Raise an OSError unless so many bytes can be written in `folder` now."""
    with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
        if hasattr(os, "posix_fallocate"):
            try:
                return os.posix_fallocate(file.fileno(), 0, size)
            except OSError as error:
                if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):  # Not every file system reserves room.
                    raise
        while size > 0:
            size -= file.write(bytes(min(size, _BLOCK)))


def read_bytes(path: Path) -> bytes:
    """A file's content, or an error that names the file and the cause."""
    try:
        return path.read_bytes()
    except OSError as error:
        raise JemtoError(f"cannot read {path}: {error.strerror}") from None


def read_text(path: Path) -> str:
    """Text in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, and with any line ends."""
    raw = read_bytes(path)
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        return raw.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise JemtoError(f"{path}, line {line}: byte {raw[error.start]:#x} is not Unicode; save it as UTF-8") from None
