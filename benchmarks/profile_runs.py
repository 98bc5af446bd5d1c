"""The default on one outside problem, alone or as a family of shifted copies, with more or less declared."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from outside_problems import TOLERANCE, Entry

import jemto
from jemto.engine import compiler

COPIES = 8
_SHIFT = 0.05  # Of `Entry.size`.


class Mode(NamedTuple):
    """How a problem is put to the default."""

    copies: int
    derivatives: bool = False
    host: bool = False
    descriptors: bool = False


def shifts_of(entry: Entry, copies: int) -> np.ndarray:
    """(copies, D) by which each copy is moved. The first is not."""
    shifts = np.random.default_rng(0).uniform(-_SHIFT, _SHIFT, (copies, entry.dim)) * entry.size
    return shifts * (np.arange(copies) > 0)[:, None]


def _family(entry: Entry, mode: Mode, function: Callable[..., Any], limits: dict[str, Any]) -> jemto.Problem:
    shifts = shifts_of(entry, mode.copies)
    declared = {"residuals" if entry.residuals else "differentiable": mode.derivatives, "host": mode.host}
    declared |= {"descriptors": shifts} if mode.descriptors else {}
    declared |= {"tolerance": TOLERANCE} if entry.equalities else {}
    problem = jemto.Problem.family(function, shifts, entry.lower, entry.upper, **limits, **declared)
    endless = np.isinf(entry.upper - entry.lower).any()
    return problem.centred(np.tile(entry.start, (mode.copies, 1))) if endless else problem  # As `minimize` does.


def _posed(entry: Entry, mode: Mode) -> jemto.Problem:
    def shifted(function: Any) -> Any:
        return function and (lambda x, shift: function(entry.shifted(x, shift)))

    limits = {"constraint": shifted(entry.inequalities), "equality": shifted(entry.equalities)}
    return _family(entry, mode, shifted(mode.derivatives and entry.residuals or entry.objective), limits)


@cache
def _ones(count: int | None) -> Any:
    return None if count == 0 else lambda x, shift: x.sum() * np.ones(count or ())


def _outline(entry: Entry, mode: Mode) -> jemto.Problem:
    """The problem with trivial functions. The method reads no more, so like problems then share its programs."""
    return _family(entry, mode, _ones(None), {"constraint": _ones(entry.counts[0]), "equality": _ones(entry.counts[1])})


def _measure(entry: Entry, mode: Mode) -> Callable[[Any], Any]:
    if entry.collection != "BBOB":
        problem = _posed(entry, mode._replace(host=False))
        unused = _outline(entry, mode).slots - problem.slots  # A host task has room for more constraints.

        def measured(batch: Any) -> Any:
            own = problem.measure(batch)
            return own._replace(excess=jnp.pad(own.excess, [(0, 0), (0, 0), (0, unused)])) if unused else own

        return jax.jit(measured)
    shifts = shifts_of(entry, mode.copies)[:, None]

    def values(batch: Any) -> np.ndarray:
        active, found = np.asarray(batch.active), np.zeros(batch.active.shape)
        points = entry.shifted(entry.lower + entry.size * np.asarray(batch.u), shifts)
        found[active] = entry.objective(points[active].tolist())
        return found

    return values


@cache
def _method() -> tuple[Any, Callable[..., Any], Callable[..., Any]]:
    """The default with its `ask` and `tell`. These runs are too short to repay an optimising compiler."""
    method = jemto.get_algorithm("portfolio")
    options = compiler.options(jax.default_backend(), compiler.BESIDE_CALLS) | {"xla_backend_optimization_level": 0}
    return method, jax.jit(method.ask, compiler_options=options), jax.jit(method.tell, compiler_options=options)


def best_values(entry: Entry, mode: Mode, budgets: list[int], seed: int) -> np.ndarray:
    """(budgets, copies) the best feasible values, or inf. Each budget is a run of its own."""
    starts = [entry.start] * mode.copies
    if mode.derivatives and entry.residuals:  # Only `minimize` has whole descents.
        problem = _posed(entry, mode)
        results = [jemto.minimize(problem, budget=budget, x0=starts, seed=seed, verify=False) for budget in budgets]
        return np.nan_to_num([result.best_f for result in results], nan=np.inf)
    (method, ask, tell), outline, measure, found = _method(), _outline(entry, mode), _measure(entry, mode), []
    for budget in budgets:
        state = method.init(jax.random.key(seed), outline, budget, x0=starts, verify=False)
        while np.asarray(state.evaluations).min() < budget:
            batch, state = ask(state)
            state = tell(state, batch, measure(batch))
        feasible = True if state.best.violation is None else state.best.violation[:, 0] == 0
        found.append(jnp.where(feasible, state.best.cost[:, 0], jnp.inf))
    return np.array(found)
