"""Pickling functions and data for worker processes. These pickles are never stored."""

import os
import site
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

import cloudpickle

from jemto.errors import JemtoError
from jemto.system.files import USER_MODULE_PREFIX


def pickled(label: str, thing: Any) -> bytes:
    """`thing` as bytes, or an error that names it."""
    try:
        return cloudpickle.dumps(thing)
    except Exception as error:
        raise JemtoError(
            f"{label} cannot be sent to a worker ({type(error).__name__}: {error}). "
            "Create such objects inside the function, or pass workers=ThreadPoolExecutor(n)"
        ) from error


@contextmanager
def by_value(modules: list[ModuleType]) -> Iterator[None]:
    """Pickle these modules' functions with the globals that they read now, which an import would not give."""
    already = cloudpickle.list_registry_pickle_by_value()
    added = [module for module in modules if module.__name__ not in already and module.__name__ in sys.modules]
    for module in added:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in added:
            cloudpickle.unregister_pickle_by_value(module)


def users_modules() -> list[ModuleType]:
    """The loaded modules that are neither installed nor jemto's."""
    libraries = {*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib")}
    installed = tuple(os.path.join(folder, "") for folder in libraries)

    def is_users(name: str, module: Any) -> bool:
        members = vars(module) if type(module) is ModuleType else {}
        file = members.get("__file__") or ""
        own = file.endswith(".py") and not file.startswith(installed) and f"{os.sep}site-packages{os.sep}" not in file
        return own and members.get("__name__") == name and name.partition(".")[0] not in ("jemto", "__main__")

    return [module for name, module in list(sys.modules.items()) if is_users(name, module)]


def never_importable(modules: list[ModuleType]) -> list[ModuleType]:
    """Those that the command has loaded by their paths."""
    return [module for module in modules if module.__name__.startswith(USER_MODULE_PREFIX)]
