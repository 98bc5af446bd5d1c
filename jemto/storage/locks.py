"""One run at a time in a folder."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock

from jemto.errors import JemtoError

_LEASE_SECONDS = 20.0
_NO_WRITING = (errno.EACCES, errno.EPERM, errno.EROFS)
_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


class Busy(JemtoError):
    """Another live run holds the folder."""


class ReadOnly(JemtoError):
    """The folder can be read, but not written."""


@contextmanager
def held(folder: Path) -> Iterator[None]:
    """Hold a folder, made if need be, in a way that does not outlive this process."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = _acquire(folder)
    except filelock.Timeout:
        raise Busy(f"another run is using the checkpoint folder {folder}") from None
    except OSError as error:
        kind = ReadOnly if error.errno in _NO_WRITING and os.access(folder, os.R_OK | os.X_OK) else JemtoError
        raise kind(f"cannot use {folder} for checkpoints: {error.strerror}") from None
    with lock:
        yield


def _acquire(folder: Path) -> Any:
    try:
        return filelock.FileLock(folder / ".lock", fallback_to_soft=False).acquire(timeout=0)
    except OSError as error:
        if error.errno not in _NO_FLOCK:
            raise
    # A mere marker file would outlive a kill. A live holder renews its lease, so waiting one out tells which it is.
    lease = filelock.SoftFileLease(folder / ".lease", lease_duration=_LEASE_SECONDS)
    return lease.acquire(timeout=1.25 * _LEASE_SECONDS)
