"""One descent from each start, and nothing else."""

from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jemto.algorithms.local import differences
from jemto.algorithms.local.memory import Memory, allowance, full_charge, next_steps
from jemto.algorithms.local.plan import plan_for
from jemto.algorithms.local.reading import Seen, from_batch, from_jacobians
from jemto.algorithms.together import Sharing
from jemto.backend.control import alike
from jemto.backend.jaxprs import size_of
from jemto.core import base
from jemto.core.base import Algorithm, as_measured
from jemto.core.settings import setting
from jemto.core.state import Batch, State
from jemto.descents.base import WORKING_COPIES, Found, Status, Terms
from jemto.descents.chart import Chart
from jemto.errors import JemtoError
from jemto.operators.indexing import pick
from jemto.operators.population import Population, better, choose, leader, where
from jemto.problem import Problem
from jemto.space import axes

# A start that has no finite value, or no slope to follow, is moved so often, ever further and to and fro.
_NUDGES, _FIRST_NUDGE, _NUDGE_GROWTH = 4, 1e-3, 8
_MOST_REPEATS = 12  # Of differences whose steps have proved too short or too long, in one descent.


class Local(Algorithm):
    """One descent from each start, of the kind that suits what the tasks declare. It finds the nearest minimum.

    That is Levenberg–Marquardt for fits, SQP under constraints, and else BFGS, or L-BFGS for many variables.
    Derivatives that are not declared are taken by differences. Each task is solved alone.

    Args:
        population: the most starts that `x0` may give a task. They take turns, and share its budget.
        tolerance: a descent has converged once its steps are shorter than this share of each variable's size.
    """

    name = "local"
    relaxes_equalities = False
    _near_share = 0.0
    _is_local = True
    _shares = True
    population: int = setting(100, 1, 2**20)
    tolerance: float = setting(1e-8, 0, 1)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if problem.declares("noisy") or problem.kinds & axes.DISCRETE:
            what = "noisy tasks" if problem.declares("noisy") else "integers or choices"
            raise JemtoError(f"local follows slopes, so it takes no {what}; use the default method, with x0")

    def _sized(self, problem: Problem, budget: int | None, least: int, whole_run: bool = False) -> Self:
        sized = self._deriving(None)
        vars(sized).update(population=max(least, 1))
        return sized

    def _phases(self, problem: Problem, terms: base.Terms) -> tuple[Algorithm, ...]:
        return (Sharing.planned(problem, terms.starts, False, tolerance=self.tolerance) if problem._shared else self,)

    def _starts_in_middle(self, problem: Problem) -> bool:
        return True

    def _batch_rows(self, problem: Problem) -> int:
        return plan_for(problem).rows(problem.dim)

    def _working_bytes(self, state: State) -> int:
        return WORKING_COPIES * size_of(state.memory.descent)

    def setup(self, key: Array, state: State, problem: Problem) -> Memory:
        plan, point, guide = plan_for(problem), state.population.u[:, 0], state.tasks.guide
        count, no = jnp.zeros_like(state.evaluations), jnp.zeros(len(point), bool)
        return Memory(
            plan=plan,
            chart=Chart(axes.take(problem.axes_as(point.dtype), jnp.s_[:, 0]), problem.kinds),
            exact=jnp.asarray(problem.by_task(lambda group: group.exact and not plan.fits)),
            charge=jnp.asarray(problem.by_task(lambda group: group.charge)),
            slack=problem._slack,
            starts=count + 1 if guide is None else jnp.maximum((guide.radius == 0).sum(1), 1),
            start=count,
            next=point,
            steps=jnp.zeros_like(point) if plan.differences else None,
            descent=plan.descent.blank(point, problem.slots * problem.constrained),
            first=~no,
            nudges=count,
            repeats=count,
            leads=no,
            converged=no,
        )

    @jax.jit
    def ask(self, state: State) -> tuple[Batch, State]:
        """The next point of each descent, and after it the rows of its differences."""
        memory, key = state.memory, jax.random.wrap_key_data(state.key, impl="threefry2x32")
        u, wanted = memory.next[:, None], jnp.ones_like(memory.first[:, None])
        if memory.plan.differences:
            u = differences.rows(memory.next, next_steps(memory), memory.chart, central=not memory.plan.fits)
            moved = memory.chart.box.free & ~memory.exact[:, None]
            wanted = jnp.concatenate([wanted, *[moved] * ((u.shape[1] - 1) // u.shape[2])], 1)
        return Batch(u, wanted & (wanted.cumsum(1) <= allowance(state)[:, None]), key, None), state

    @jax.jit
    def tell(self, state: State, batch: Batch, values: Any) -> State:
        """Learn from what `Problem.measure` returns. Values alone serve only where the tasks declare nothing."""
        return self._advanced(state, from_batch(state, batch, as_measured(values)))

    def step(self, state: State, problem: Problem) -> State:
        if not state.memory.plan.jacobians:
            return super().step(state, problem)
        return self._advanced(state, from_jacobians(state, problem))

    def extend(
        self, key: Array, state: State, problem: Problem, budget: Any = None, *, x0: Any = None, target: Any = None
    ) -> State:
        # The new tasks may call for another kind of descent, so those under way begin again at their best points.
        state = super().extend(key, state, problem, budget, x0=x0, target=target)
        memory = state.memory
        point = where(memory.leads, state.best_u, memory.next)
        return state._replace(memory=replace(memory, next=point, first=jnp.ones_like(memory.first)))

    def _advanced(self, state: State, seen: Seen) -> State:
        memory, found, running = state.memory, seen.found, seen.charge > 0
        terms = Terms(memory.chart.box, jnp.asarray(self.tolerance, found.cost.dtype), memory.slack)
        descent, trial, status = memory.plan.descent.update(memory.descent, found, memory.first, terms)
        points = leader(seen.points) if seen.points.u.shape[1] > 1 else seen.points
        improved = better(points, state.best)[:, 0]
        if memory.plan.fits:  # Its last step may gain less than the cost's rounding, and yet many digits of x.
            improved |= running & ~memory.first & (points.cost == state.best.cost)[:, 0] & memory.leads
        best, leads = choose(improved, points, state.best), memory.leads | improved

        # A descent begins only at a point with a slope to follow, and ends only on differences that can be trusted.
        repeating = (memory.first | (status != Status.GOING)) & seen.unsure & (memory.repeats < _MOST_REPEATS)
        stranded = memory.first & ~repeating & _has_no_slope(found, terms)
        nudging = stranded & (memory.nudges < _NUDGES)
        trial = where(nudging, _nudged(state, found.point, terms), trial)
        point = where(repeating & (memory.first | (found.cost < jnp.inf)), memory.next, memory.chart.cube(trial))
        over = ~repeating & ~nudging & (stranded | (status != Status.GOING))

        affordable = seen.charge >= full_charge(memory)
        converged = over & affordable & (status >= Status.CONVERGED) & ~stranded & ~seen.unsure
        ended = running & (over | (seen.charge >= allowance(state)))
        onward, first = ended & (memory.start + 1 < memory.starts), ~running | ended | repeating | nudging
        start = memory.start + onward
        point = where(onward, pick(state.population.u, start[:, None])[:, 0], where(ended, best.u[:, 0], point))
        memory = replace(
            memory,
            start=start,
            next=where(running, point, memory.next),
            steps=None if seen.steps is None else where(first & ~repeating, 0, seen.steps),
            descent=descent,
            first=first,
            nudges=jnp.where(ended, 0, memory.nudges + (running & nudging)),
            repeats=jnp.where(ended, 0, memory.repeats + (running & repeating)),
            leads=leads & ~onward,
            converged=jnp.where(running & leads, converged, memory.converged),
        )
        return _after(state, alike(memory, state.memory), best, seen.charge, ended & ~onward)


def _after(state: State, memory: Memory, best: Population, charge: Array, ending: Array) -> State:
    """The next state. A task that is `ending` without having converged has no more use for its budget."""
    assert state.convergence is not None
    evaluations = state.evaluations + charge.astype(jnp.int32)
    return state._replace(
        generation=state.generation + 1,
        tasks=state.tasks._replace(budget=jnp.where(ending & ~memory.converged, evaluations, state.tasks.budget)),
        evaluations=evaluations,
        best=best,
        memory=memory,
        convergence=state.convergence._replace(stopped=state.convergence.stopped | (ending & memory.converged)),
    )


def _has_no_slope(found: Found, terms: Terms) -> Array:
    """(K,) as on a plateau, a summit, or where the function fails. A fit without any misfit needs none."""
    level = (found.gradient == 0).all(1) & (found.jacobian == 0).all((1, 2)) & terms.box.free.any(1)
    return (level & (found.curvature is None or found.cost > 0)) | ~jnp.isfinite(found.cost)


def _nudged(state: State, point: Array, terms: Terms) -> Array:
    way = np.sin(1.0 + np.arange(point.shape[1]) ** 2).astype(point.dtype)  # Unlike in each variable.
    way = way * (_FIRST_NUDGE * (-_NUDGE_GROWTH) ** state.memory.nudges).astype(point.dtype)[:, None]
    return terms.box.clip(jnp.where(terms.box.clip(point + way) == point + way, point + way, point - way))
