"""Settings for a whole process. The command owns its process and may choose them; the library leaves them alone."""

import atexit
import ctypes
import gc
import os
import platform
import sys
import threading
from contextlib import suppress

from jemto.system.files import USER_MODULE_PREFIX
from jemto.system.garbage import no_collecting

_ALLOCATIONS_PER_COLLECTION = 100_000  # Tracing makes many objects and little garbage.
_BLAS_SPIN_LOG2_CYCLES = 20  # By default each idle thread holds a core for a tenth of a second.
_M_TOP_PAD, _M_MMAP_THRESHOLD = -2, -3  # From glibc's malloc.h.
# XLA compiles and loads in threads, whose heaps otherwise grow by a system call for every few pages. A padding
# freezes the size from which blocks are mapped apart, so that is set to the most that glibc would raise it to.
_HEAP_SETTINGS = {_M_TOP_PAD: 64 * 2**20, _M_MMAP_THRESHOLD: 32 * 2**20}


def tune() -> None:
    """Call it before NumPy is imported. What the environment says about BLAS or the heap stands."""
    gc.set_threshold(_ALLOCATIONS_PER_COLLECTION)
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", str(_BLAS_SPIN_LOG2_CYCLES))
    if platform.libc_ver()[0] == "glibc" and not any(name.startswith(("MALLOC_", "GLIBC_")) for name in os.environ):
        for name, value in _HEAP_SETTINGS.items():
            ctypes.CDLL(None).mallopt(name, value)


def prepare_jax(devices: str | None, distributed: bool = False) -> None:
    """Load the engine, switch on its cache, and make virtual devices if a CPU is asked for several."""
    with no_collecting():
        import jax

        import jemto.engine.minimize

        gc.freeze()  # Modules stay to the end, so the collector need not search them until then.
    atexit.register(gc.unfreeze)  # One may hold a user's function, and so a file that has yet to be flushed.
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
