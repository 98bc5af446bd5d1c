"""MFEA (Gupta et al. 2016)."""

from jax import Array

from jemto.algorithms.parts import Scalable, SeveralObjectives
from jemto.algorithms.parts.mating import Multifactorial, Pairing, pair_up
from jemto.algorithms.parts.variation import Variation
from jemto.core.settings import setting
from jemto.core.state import Proposal, State
from jemto.operators import orders, random
from jemto.operators.population import where
from jemto.problem import Problem


class MFEA(Variation, Scalable, SeveralObjectives, Multifactorial):
    """Multifactorial evolution: tasks mate at a fixed rate (Gupta et al. 2016).

    Permutations get order crossover and swaps.

    Args:
        rmp: chance that parents from two tasks cross; otherwise each mutates.
    """

    name = "mfea"
    rmp: float = setting(0.3, 0, 1)

    def _revised_for(self, problem: Problem) -> bool:
        return problem.num_tasks > self.exact_up_to

    def propose(self, key: Array, state: State) -> Proposal:
        pair_key, sbx_key, cross_key = random.split(key, 3)
        mutation_key, das_key = random.split(cross_key)
        pairs = pair_up(pair_key, state, self.rmp, self.exact_up_to)
        weight = where(~pairs.allowed, 0, self.sbx_weight(sbx_key, state.population.u.shape))
        children = self.mutate(mutation_key, self.cross(das_key, state, pairs, weight), ~pairs.allowed)
        layout = state.tasks.cells and state.tasks.cells.orders
        if layout is not None:
            children = layout.keys(_reordered(random.split(key, 4)[3], layout, state.population.u, pairs), children)
        return Proposal(children)


def _reordered(key: Array, layout: orders.Orders, u: Array, pairs: Pairing) -> Array:
    """The children's places. One that may not cross, or comes out as its parent, has two items swapped."""
    cross_key, swap_key = random.split(key)
    own, mate = layout.places(u), layout.places(pairs.mates(u))
    first, second = where(pairs.mates_side, mate, own), where(pairs.mates_side, own, mate)
    child = where(pairs.allowed, orders.crossed(cross_key, layout, first, second), own)
    return where((child == own).all(2), orders.swapped(swap_key, layout, child), child)
