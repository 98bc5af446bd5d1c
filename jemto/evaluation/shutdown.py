"""Ending jemto's own worker processes, so that they close their files and run their exit handlers."""

import threading
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import Any

from jemto.evaluation.worker_process import GIVE_UP

_CALL_SECONDS = 0.2  # For a call under way to return by itself,
_GIVING_UP_SECONDS = 1.0  # and then to heed the signal.
_EXIT_SECONDS = 10.0  # For a worker's exit handlers.


def shut_down(pool: Any, unfinished: list[Future]) -> None:
    """End a loky pool, in which some calls may be `unfinished`. A worker that does not end when asked is killed."""
    import psutil

    workers, descendants = [], []
    for pid in list(pool._processes):
        with suppress(psutil.Error):
            workers.append(psutil.Process(pid))
            descendants += workers[-1].children(recursive=True)  # Such as a simulator.
    try:
        if wait(unfinished, _CALL_SECONDS).not_done and GIVE_UP is not None:
            for worker in workers:
                with suppress(psutil.Error):
                    worker.send_signal(GIVE_UP)
        if wait(unfinished, _GIVING_UP_SECONDS).not_done:
            pool.shutdown(kill_workers=True)
            return
        ending = threading.Thread(target=pool.shutdown, daemon=True)
        ending.start()
        ending.join(_EXIT_SECONDS)
    finally:
        for process in (*workers, *descendants):
            with suppress(psutil.Error):
                process.kill()
