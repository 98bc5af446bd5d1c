"""The portfolio's population: success-history DE and SBX, on members that take turns.

It is kept apart from the other moves' points, and so keeps its diversity. Only the best of
each finished Gaussian search joins it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jemto.algorithms.portfolio.plan import Move, Plan
from jemto.core.state import State
from jemto.operators import differential, genetic, history, random, selection
from jemto.operators.population import Population, better, choose, pick, take, where


class Turn(NamedTuple):
    """(K, 1) members in use and the first to breed; (K, rows) each child's F and CR."""

    size: Array
    first: Array
    scale: Array
    rate: Array


def breed(key: Array, state: State, memory: history.SuccessHistory, plan: Plan) -> tuple[Array, Turn]:
    """(K, rows, D) children, meaningful in the DE and SBX blocks. The population is sorted and shrinks."""
    u, rows = state.population.u, plan.move.shape[1]
    turn_key, control_key, row_key, cross_key, sbx_key, mutation_key = random.split(key, 6)
    size = selection.shrunk_size(rows, 8, state.progress)[:, None]
    turn = Turn(size, random.integers(turn_key, size.shape, size), *history.draw(control_key, memory, rows))
    parent = pick(u, (plan.place(Move.DE) + turn.first) % size)
    in_order = jnp.broadcast_to(jnp.arange(rows, dtype=jnp.int32), plan.move.shape)
    elite, mate, other = (pick(u, row) for row in differential.pbest_rows(row_key, in_order, size, 0 * size, 0.2))
    donor = parent + turn.scale[..., None] * (elite - parent + mate - other)
    trial = differential.binomial(cross_key, parent, donor, turn.rate[..., None], state.tasks.dims)
    crossed = genetic.mutate(mutation_key, genetic.sbx(sbx_key, parent, mate, 10.0, swap=True), 10.0)
    return where(plan.move == Move.DE, differential.repair(key, trial, parent, "midpoint"), crossed), turn


def survive(
    parents: Population,
    memory: history.SuccessHistory,
    plan: Plan,
    turn: Turn,
    offspring: Population,
    newcomer: Population,
) -> tuple[Population, history.SuccessHistory]:
    """Children replace their parents if better, and the (K, 1) `newcomer` replaces the worst member."""
    member = jnp.arange(plan.move.shape[1], dtype=jnp.int32)
    place = (member - turn.first) % turn.size
    row, bred = plan.rows(Move.DE, place), plan.counts[:, Move.DE, None] + plan.counts[:, Move.SBX, None]
    trial = take(offspring, row)
    wins = (member < turn.size) & (place < bred) & better(trial, parents)
    population = choose(wins, trial, parents)
    population = choose((member == turn.size - 1) & better(newcomer, population), newcomer, population)
    successes = (wins & (pick(plan.move, row) == Move.DE)).astype(parents.u.dtype)
    memory = history.record(memory, pick(turn.scale, row), pick(turn.rate, row), successes)
    return take(population, selection.best_first(population)), memory
