"""Compiling is most of the tests' time, so what runs only for a moment is compiled without optimising.

So is all in a child process, unless it has the `optimised_environment`.
Larger runs, fits, and the runs of tests marked `optimised` are compiled as a user's are.
"""

import os
from importlib.metadata import version

import pytest

from jemto.backend import compiler
from jemto.engine.job import Job

_MOMENT = 1e8  # Of `Job.work`. Without optimising, a run takes up to ten times as long.
USUAL = {"xla_backend_optimization_level": 3, "xla_llvm_disable_expensive_passes": False}
_QUICK = {"xla_backend_optimization_level": 0, "xla_llvm_disable_expensive_passes": True}
if version("jaxlib").startswith("0.10."):  # Later versions end the process at this flag.
    USUAL["xla_cpu_use_fusion_emitters"], _QUICK["xla_cpu_use_fusion_emitters"] = True, False

_FLAGS = [f"--{name}={str(value).lower()}" for name, value in _QUICK.items()]
USERS_FLAGS = " ".join(flag for flag in os.environ.get("XLA_FLAGS", "").split() if flag not in _FLAGS)
os.environ["XLA_FLAGS"] = " ".join([*USERS_FLAGS.split(), *_FLAGS])
QUICK_TO_COMPILE = compiler.options("cpu", compiler.Traits(brief=True)) | _QUICK  # For a test's own `jax.jit`.


class _Momentary(compiler.Traits):
    """Those of a job that is not worth optimising."""


@pytest.fixture(autouse=True, scope="session")
def quick_compiler():
    """Yields a switch, which is on."""
    switch, options, traits = {"on": True}, compiler.options, Job.traits.fget

    def own_options(platform, own):
        momentary = isinstance(own, _Momentary) or own == compiler.BESIDE_CALLS
        chosen = USUAL | options(platform, own) | (_QUICK if momentary and switch["on"] else {})
        return chosen if platform == "cpu" else options(platform, own)

    def own_traits(job):
        return _Momentary(*traits(job)) if job.work <= _MOMENT else traits(job)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiler, "options", own_options)
        patch.setattr(Job, "traits", property(own_traits))
        yield switch


@pytest.fixture(autouse=True)
def optimised_if_marked(quick_compiler, request):
    quick_compiler["on"] = request.node.get_closest_marker("optimised") is None
