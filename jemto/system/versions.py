"""The versions of jemto and of the libraries that its numbers depend on."""

from importlib.metadata import version

import jemto

VERSIONS = {"jemto": jemto.__version__} | {name: version(name) for name in ("jax", "jaxlib", "numpy", "optax")}
