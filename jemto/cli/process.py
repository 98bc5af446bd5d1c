"""Settings for a whole process. The command owns its process and may choose them; the library leaves them alone."""

import atexit
import os
import sys
import threading
from contextlib import suppress

from jemto.system.files import USER_MODULE_PREFIX

_BLAS_SPIN_LOG2_CYCLES = 20  # By default each idle thread holds a core for a tenth of a second.


def tune() -> None:
    """Call it before NumPy is imported. What the environment says about BLAS stands."""
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", str(_BLAS_SPIN_LOG2_CYCLES))


def prepare_jax(devices: str | None, distributed: bool = False) -> None:
    """Switch on the cache, and make virtual devices if a CPU is asked for several."""
    import jax

    import jemto

    jemto.use_cache()
    if "JAX_TRACEBACK_IN_LOCATIONS_LIMIT" not in os.environ:
        # Source lines serve only a profiler, and make a program slower to compile and to load.
        jax.config.update("jax_traceback_in_locations_limit", 0)
    if not distributed and devices and devices.isdigit() and 1 < int(devices) <= 256:
        jax.config.update("jax_num_cpu_devices", int(devices))


def leave_early() -> None:
    """End with status 0, without taking JAX's many objects apart first.

    It returns if anything may yet have work to do: a thread, a profiler, or a user's code with its open files.
    """
    users = any(name.startswith(USER_MODULE_PREFIX) for name in sys.modules)
    if threading.active_count() > 1 or sys.gettrace() or sys.getprofile() or users:
        return
    atexit._run_exitfuncs()
    with suppress(OSError, AttributeError):  # A closed stream is left to Python.
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(0)
