"""The reference lists every public name, and each has an example that runs."""

import doctest
import inspect
import re
import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jemto
from jemto.algorithms import ALGORITHMS

REFERENCE = runpy.run_path(str(Path(__file__).parents[1] / "docs/_site/reference.py"))
LISTED = REFERENCE["listed"]()


def test_no_public_name_is_missing(monkeypatch):
    assert not REFERENCE["missing"]()
    monkeypatch.setattr(jemto, "__all__", [*jemto.__all__, "novelty"])
    monkeypatch.setattr(jemto, "novelty", jemto.errors.lookup, raising=False)
    assert REFERENCE["missing"]() == ["jemto.novelty"]


@pytest.mark.slow
@pytest.mark.parametrize("name", LISTED)
def test_its_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(jemto, "use_cache", lambda folder: None)  # It would move the cache of all later tests.
    subject = LISTED[name]
    if subject in ALGORITHMS.values():
        texts = [REFERENCE["method_docstring"](subject)]
    else:
        members = [own for own in vars(subject).values() if inspect.isfunction(own)] * inspect.isclass(subject)
        texts = [own.__doc__ or "" for own in (subject, *members)]
    names = {"jax": jax, "jnp": jnp, "np": np, "jemto": jemto}
    tests = [doctest.DocTestParser().get_doctest(text, dict(names), name, None, 0) for text in texts]
    assert tests[0].examples
    assert not sum(doctest.DocTestRunner().run(test).failed for test in tests)


def test_no_two_arguments_share_their_words():
    subjects = [*LISTED.values(), jemto.Problem.family, jemto.Algorithm.init]
    assert not [pair for own in subjects for pair in re.findall(r"^ +(\w+(?:, \w+)+): ", own.__doc__ or "", re.M)]
    assert all(map(REFERENCE["method_docstring"], ALGORITHMS.values()))  # It fails for a setting without any.
