"""Keeping BLAS to one thread while jemto computes. Its factorisations are so small that more would only spin."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_limiting = threading.Lock()


@cache
def libraries() -> ThreadpoolController:
    """Those that had been loaded when it was first called. Finding them takes milliseconds."""
    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """The limit is the whole process's, so one call sets it at a time. A second would take 1 for what to restore."""
    if not _limiting.acquire(blocking=False):
        yield
        return
    try:
        with libraries().limit(limits=1, user_api="blas"):
            yield
    finally:
        _limiting.release()
