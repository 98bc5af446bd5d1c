"""MaTEA over DE and GA (Chen et al. 2020)."""

from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from jemto.algorithms.parts import Framework, Partnered, Solver, per_task
from jemto.algorithms.single_task.de import MATEA_DE
from jemto.algorithms.single_task.ga import MATEA_GA
from jemto.backend.control import settled, when
from jemto.core.settings import setting
from jemto.core.state import Outcome, Proposal, State
from jemto.operators import differential, gaussian, random, selection
from jemto.operators.indexing import pick
from jemto.operators.population import Population, moments, where
from jemto.problem import Problem
from jemto.transfer import partners, similarity

_SHOWN = 6  # With partner lists. A whole population crosses with them, so there are more than usual.


class _Links(NamedTuple):
    """(K, L) each."""

    table: Array
    divergence: Array
    reward: Array
    score: Array
    uses: Array
    successes: Array


class _Memory(NamedTuple):
    solver: Any
    archive: Array
    filled: Array
    links: _Links
    dims_marker: Array  # Its length is the number of distinct dimensions.


class MaTEA(Framework, Partnered):
    """Now and then a task crosses over with a source chosen by archive similarity and past reward.

    Args:
        transfer_rate: chance that a generation transfers; alpha in the paper.
        shrink_rate: factor on rewards; lambda.
        decay: how much of the old score remains; rho.
        archive_rate: the chance that a member enters its task's archive in a generation; UR.
        archive_size: the most points that an archive holds; AcS.
        similarity_interval: generations between measurements of similarity. The paper's is 1.
        similarity: switch off to choose sources without comparing their archives, MaTDE/S of Table V.
        reward: switch off to choose sources without regard to their successes, MaTDE/R.
        adaptive: switch off to choose sources at random, MaTDE/AS.
    """

    revision = 2
    _takes_turns = True
    transfer_rate: float = setting(0.1, 0, 1)
    shrink_rate: float = setting(0.8, 1e-6, 1)
    decay: float = setting(0.8, 0, 1)
    archive_rate: float = setting(0.2, 0, 1)
    archive_size: int = setting(300, 2, 2**22)
    similarity_interval: int = setting(10, 1)
    similarity: bool = True
    reward: bool = True
    adaptive: bool = True

    def _revised_for(self, problem: Problem) -> int:
        return super()._revised_for(problem) + (problem.num_tasks > max(self.exact_up_to, self.partners + 1))

    def setup(self, key: Array, state: State, problem: Problem) -> _Memory:
        solver_key, table_key = random.split(key)
        table = self.partner_table(table_key, problem)
        first = state.population.u[:, : self.archive_size]
        archive = jnp.pad(first, [(0, 0), (0, self.archive_size - first.shape[1]), (0, 0)])
        zeros = jnp.zeros(table.shape)
        links = _Links(table, zeros, zeros + 1, zeros, jnp.zeros_like(table), jnp.zeros_like(table))
        solver = self.solver.setup(solver_key, state, problem)
        return _Memory(solver, archive, per_task(state, first.shape[1]), links, jnp.zeros(problem.distinct_dims))

    def propose(self, key: Array, state: State) -> Proposal:
        u, links = state.population.u, state.memory.links
        solver_key, rate_key, source_key, mate_key, share_key, cross_key, das_key = random.split(key, 7)
        own = self.solver_proposal(solver_key, state)
        usable = partners.usable(links.table, state.started)
        transferring = (random.uniform(rate_key, (len(u),)) < self.transfer_rate) & usable.any(1)
        if self.solver._in_turn:
            transferring &= ~state.memory.solver.done.any(1)

        reward = links.reward if self.reward else jnp.ones_like(links.reward)
        score = similarity.update_score(links.score, reward, links.divergence, self.decay)
        slot = random.roulette(source_key, jnp.where(usable, score if self.adaptive else 1.0, 0), 1)
        source = pick(links.table, slot)

        if partners.is_complete(links.table):
            mate = pick(u, random.integers(mate_key, u.shape[:2], u.shape[1]), source)
        else:
            sources = jnp.broadcast_to(source, u.shape[:2])
            mate = partners.shown_mates(mate_key, u, per_task(state, u.shape[1]), sources, _SHOWN)
        share = settled(0.1 + 0.8 * random.uniform(share_key, u.shape[:2]))[..., None]
        crossed = self.filter_genes(
            das_key, state, differential.binomial(cross_key, u, mate, share, state.tasks.dims), u, source
        )
        notes = own.notes, transferring, slot[:, 0], jnp.where(usable, score, links.score)
        if self.solver._in_turn:  # A transfer is still a whole generation.
            children = where(transferring, pick(crossed, own.notes), own.u)
            return Proposal(children, notes, jnp.where(transferring, u.shape[1], cast(Array, own.count)))
        return Proposal(where(transferring, crossed, own.u), notes)

    def update(self, key: Array, state: State, outcome: Outcome) -> tuple[Population, _Memory]:
        memory, (solver_notes, transferring, slot, score) = state.memory, outcome.notes
        solver_key, chosen_key, store_key, renew_key = random.split(key, 4)
        population, solver = self.solver_update(solver_key, state, outcome._replace(notes=solver_notes))

        links, transferred = memory.links, transferring & outcome.bred.any(1)
        improved = selection.improves(outcome.offspring, state.best)
        used = jax.nn.one_hot(slot, links.uses.shape[1], dtype=jnp.int32) * transferred[:, None]
        links = links._replace(
            reward=similarity.update_reward(links.reward, slot, transferred, improved, self.shrink_rate),
            score=where(transferred, score, links.score),
            uses=links.uses + used,
            successes=links.successes + used * improved[:, None],
        )
        offered = outcome.bred
        if self.solver._in_turn:  # All rows are, at a generation's end.
            offered = (offered.any(1) & ~solver.done.any(1))[:, None]
        chosen = offered & (random.uniform(chosen_key, outcome.bred.shape) < self.archive_rate)
        archive, filled = differential.store(
            store_key, memory.archive, memory.filled, population.u, chosen, self.archive_size
        )
        memory = memory._replace(solver=solver, archive=archive, filled=filled)
        survey = partial(self._survey, renew_key, state, memory)
        links = when(state.generation % self.similarity_interval == 0, survey, links)
        return population, memory._replace(links=links)

    def _survey(self, key: Array, state: State, memory: _Memory, links: _Links) -> _Links:
        """Renew the partner lists and measure similarity."""
        dims = state.tasks.dims
        if partners.is_complete(links.table):
            models = gaussian.fit(memory.archive, memory.filled)
            divergence = similarity.symmetric_kl(*models, dims, links.table, len(memory.dims_marker))
        else:
            mean, variance = moments(memory.archive, memory.filled)
            table, changed = partners.renew(
                key, links.table, links.reward / (1 + jnp.log1p(links.divergence)), mean, dims
            )
            kept = _Links(*(jnp.where(changed, 0, old) for old in links))
            links = kept._replace(table=table, reward=jnp.where(changed, 1, links.reward))
            divergence = similarity.diagonal_kl(mean, variance, dims, table)
        return links._replace(divergence=divergence) if self.similarity else links

    def report(self, state: State) -> dict[str, Array]:
        links = state.memory.links
        return super().report(state) | {"source": links.table, "count": links.uses, "successes": links.successes}


class MaTDE(MaTEA):
    """MaTEA over differential evolution (Chen et al. 2020)."""

    name = "matde"
    multiobjective = True
    solver: Solver = MATEA_DE


class MaTGA(MaTEA):
    """MaTEA over a genetic algorithm (Chen et al. 2020)."""

    name = "matga"
    multiobjective = True
    solver: Solver = MATEA_GA
