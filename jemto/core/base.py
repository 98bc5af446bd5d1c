"""init, ask and tell: the bookkeeping that every method shares."""

from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jemto.backend.control import in_order
from jemto.core import convergence, epsilon_level, noise, start, starting_points
from jemto.core.earlier import Earlier
from jemto.core.plain_check import PlainCheck
from jemto.core.settings import Settings, setting
from jemto.core.state import Batch, Informed, Outcome, Proposal, State
from jemto.core.x0 import read_x0
from jemto.data.traced import is_traced, module_for
from jemto.errors import MAX_COUNT, JemtoError, flag, truth
from jemto.operators import archive, random
from jemto.operators.population import Population, choose, discard, head, join, leader, take, where
from jemto.problem import Constrained, Measured, Problem
from jemto.problem.problem import as_problem

# Without a budget, a task gets so many evaluations at most, and so many more for each variable.
_CAP, _CAP_PER_DIM = 50_000, 20_000


class Terms(NamedTuple):
    """Of a run: its smallest `budget` unless that is traced, and the most points that `x0` gives a task."""

    budget: int | None
    starts: int
    early_stop: bool
    dtype: Any


class Algorithm(Settings):
    """A method and its settings. `init`, `ask` and `tell` are pure, so they go under jit, vmap and scan.

    This class keeps the budget, the start times and the best points. A method supplies `propose`
    and `update`, and if it needs them `setup` and `report`.

    Args:
        population: individuals a task; N.

    Examples:
        >>> problem, method = jemto.get_problem("synthetic", tasks=3, dim=2), jemto.get_algorithm("de")
        >>> state = method.init(jax.random.key(0), problem, budget=500)
        >>> while not state.done:
        ...     batch, state = method.ask(state)
        ...     state = method.tell(state, batch, problem.evaluate(batch.u))
        >>> state.evaluations.tolist()
        [500, 500, 500]
    """

    name: ClassVar[str] = "custom"
    multiobjective: ClassVar[bool] = False
    quadratic: ClassVar[bool] = False
    """Whether time and memory grow with the square of the number of tasks."""
    revision: ClassVar[int] = 1
    """Raised whenever the method changes, so that stored results say which form made them."""
    relaxes_equalities: ClassVar[bool] = True
    """Whether the method sees small violations as none for much of a run; see `jemto.core.epsilon_level`."""
    # Of the first population, around x0. More would cost a method that lives on its population's spread.
    _near_share: ClassVar[float] = 0.25
    _expected_per_dim: ClassVar[int] = 2_000  # Evaluations for each variable, after which most tasks have converged.
    _slow_to_compile: ClassVar[bool] = False  # If so, a brief run gives up some speed for a quicker start.
    _avoids_repeats: ClassVar[bool] = False  # If so, `minimize` calls a discrete host task only once at a point.
    _is_local: ClassVar[bool] = False  # If so, it goes from x0 alone, and always stops once it has converged.
    _shares: ClassVar[bool] = False  # If so, its `_phases` take tasks that have shared variables.

    population: int = setting(100, 4, 2**20)

    def setup(self, key: Array, state: State, problem: Problem) -> Any:
        """The method's first memory. `state.population` is drawn, but not yet evaluated."""
        return None

    def propose(self, key: Array, state: State) -> Proposal:
        """Breed children for every task."""
        raise NotImplementedError

    def update(self, key: Array, state: State, outcome: Outcome) -> tuple[Population, Any]:
        """The next population and memory. `state` counts the new evaluations, and has the old best."""
        raise NotImplementedError

    def report(self, state: State) -> dict[str, Array]:
        """What has been learned, for the history: arrays (K,), or (K, L) beside the tasks in "source"."""
        return {}

    def capacity(self, progress: float) -> int:
        """Rows that the population still needs once every task has spent this share of its budget."""
        return self.population

    def shrink(self, state: State, rows: int) -> State:
        """Drop the rows beyond a `capacity`."""
        return state._replace(population=head(state.population, rows))

    def check(self, problem: Problem) -> None:
        """Raise if this method cannot take the problem."""
        if problem.objectives > 1 and not self.multiobjective:
            raise JemtoError(
                f"{self.name} takes tasks with one objective, and these have {problem.objectives}; "
                "use portfolio, mtde-mkta or mtea-dck"
            )

    def init(
        self,
        key: Array,
        problem: Problem,
        budget: Any = None,
        *,
        x0: Any = None,
        target: Any = None,
        early_stop: bool | None = None,
        dtype: Any = None,
        verify: bool = True,
    ) -> State:
        """Start a run. The first `ask` returns the first population.

        Args:
            key: a JAX key.
            budget: evaluations a task, the first population included; one value or (K,).
                Without any, each task stops when it has converged.
            x0: points to start from, in the tasks' units and structure: one for all tasks, or for each task a
                point, several points or None. An earlier `Result` or `Solution` serves too.
            target: a task stops once its best value is this good; one value or (K,).
            early_stop: stop each task when it has converged, also under a budget.
            dtype: float64 if JAX has it enabled and float32 otherwise, unless given.
            verify: hold traced functions against their plain calls, as `minimize` does. Under jit it cannot.
        """
        dtype, problem = start.callers_float_type(dtype), as_problem(problem)
        sized, *arguments = prepare(self, problem, budget, x0, target, early_stop)
        if flag("verify", verify) and not is_traced(key, problem, self, x0, budget, target, jnp.zeros(())):
            PlainCheck(problem, problem.frozen(dtype), dtype).before()
        return begin(sized, key, problem, *arguments, dtype)

    def _sized(self, problem: Problem, budget: int | None, least: int, whole_run: bool = False) -> Self:
        """This method as it wants to be for a budget, with at least `least` rows; for None, with those it has.

        Only in a `whole_run` is it sure that the problem's functions are all that an evaluation takes.
        """
        return self

    def _phases(self, problem: Problem, terms: Terms) -> tuple["Algorithm", ...]:
        """The methods that take a whole run in turn, on a frozen problem. One may hand over to the next."""
        return (self,)

    @property
    def _sections(self) -> int:
        """In how many it takes a family; see `core.sections`."""
        return 1

    def _begun(self, key: Array, state: State, problem: Problem) -> State:
        """The first state, from one that has its first points and no memory."""
        dtype = state.population.u.dtype
        return state._replace(memory=_strongly_typed(self._as(dtype).setup(key, state, problem), dtype))

    def _revised_for(self, problem: Problem) -> int:
        """How often it has changed on this problem, though not on most; see `revision`."""
        return 0

    def _starts_in_middle(self, problem: Problem) -> bool:
        """Whether its first point lies near the middle of the box, unless one is given."""
        return False

    def _batch_rows(self, problem: Problem) -> int:
        """About how many rows a batch has, for an estimate of its memory."""
        return self.population

    def _working_bytes(self, state: State) -> int:
        """About what an accelerator holds in a generation, beside this state and some arrays of a batch's size."""
        return 0

    def _first_rows(self, state: State) -> Array | int:
        """(K,) how many rows of the first population are evaluated at once."""
        return state.population.u.shape[1]

    def _in_use(self, state: State) -> Array | None:
        """(K,) how many of the population's first rows count, if not all do."""
        return None

    def _draws(self, notes: Any) -> Array | None:
        """(K, P) for a proposal's `notes`: a noisy task's rows of equal number share their noise."""
        return None

    def _for_archive(self, state: State, told: Population) -> Population:
        """Those of a generation's points that may enter the front."""
        return told

    def _candidates(self, state: State) -> Array:
        """(K, 3, D) points that may be good in spite of noise."""
        return noise.usual_candidates(state)

    @jax.jit
    def ask(self, state: State) -> tuple[Batch, State]:
        """The next points to evaluate. A task that is waiting or has finished has no active rows."""
        first, seen = state.population.u, epsilon_level.relaxed(noise.as_method_sees(state))
        breed_key, _, noise_key = random.split(state.key, 3)
        u, notes, count = self._as(first.dtype).propose(breed_key, seen)
        size, rows = first.shape[1], u.shape[1]
        u = where(state.started, u.astype(first.dtype), jnp.pad(first, [(0, 0), (0, rows - size), (0, 0)]))
        count = jnp.where(state.started, rows if count is None else count, self._first_rows(state))
        count = jnp.where(state._running, jnp.minimum(count, state.tasks.budget - state.evaluations), 0)
        active = jnp.arange(rows) < count[:, None]
        if state.trial is not None:
            u, active, added = noise.add_rows(state, u, count, self._draws(notes), self._candidates(seen))
            notes = added._replace(own=notes)
        return Batch(in_order(u), active, jax.random.wrap_key_data(noise_key, impl="threefry2x32"), notes), state

    @jax.jit
    def tell(self, state: State, batch: Batch, values: Any) -> State:
        """Learn from the batch's objective values, given as `Problem.evaluate` or `measure` returns them."""
        measured = as_measured(values)
        told, active, notes, trial = costs_of(state, batch, measured), batch.active, batch.notes, state.trial
        evaluations = state.evaluations + active.sum(1, dtype=jnp.int32)
        if trial is None:
            best = leader(join(state.best, leader(told)))
        else:
            best, trial = noise.conclude(state, notes, told, active)
            told, active, measured = noise.method_rows((told, active & ~notes.in_trial, measured), active.shape[1])
            told, notes = discard(told, active), notes.own

        parents, size = state.population, state.population.u.shape[1]
        # A new task has just been asked for its own population, which only lacks its costs.
        parents = choose(state.started, parents, head(told, size))._replace(u=parents.u)
        bred = active & state.started[:, None]
        seen = state._replace(population=parents, evaluations=evaluations, slack=epsilon_level.first(state, told))
        seen, offspring = noise.as_method_sees(seen), discard(told, bred)
        outcome = Informed(epsilon_level.forgive(seen, offspring), bred, notes, measured)
        population, memory = self._as(told.u.dtype).update(
            random.split(state.key, 3)[1], epsilon_level.relaxed(seen), outcome
        )
        state = state._replace(
            key=random.advance(state.key, state.generation),
            generation=state.generation + 1,
            evaluations=evaluations,
            population=epsilon_level.recalled(seen, population, offspring),
            best=best,
            memory=jax.tree.map(lambda old, new: jnp.asarray(new, old.dtype), state.memory, memory),
            slack=seen.slack,
            trial=trial,
            front=state.front and archive.updated(state.front, self._for_archive(state, told)),
        )
        return convergence.observe(state)

    def step(self, state: State, problem: Problem) -> State:
        """One ask, evaluation and tell."""
        batch, state = self.ask(state)
        if state.convergence is None or problem.on_host:
            return self.tell(state, batch, problem.measure(batch))
        keys = problem.noise_keys(batch.key, batch.u.shape[1], batch.draws)
        return self.tell(state, batch, problem.measure_traced(batch.u, keys, gradient=True, running=~state.finished))

    def extend(
        self, key: Array, state: State, problem: Problem, budget: Any = None, *, x0: Any = None, target: Any = None
    ) -> State:
        """Add tasks to a running or finished state. The old ones keep their budgets and what they learned.

        Args:
            problem: the old tasks in their order, then the new ones; see `Problem.concatenate`.

        The other arguments are those of `init`, and apply to the new tasks. These join at once, or
        after their `start` counted from now.
        """
        old = len(state.evaluations)
        dims = problem.dims[:old], state.tasks.dims
        if problem.num_tasks <= old or not (is_traced(dims) or jnp.array_equal(*dims)):
            raise JemtoError(f"extend needs a problem that begins with the state's {old} tasks and has more after them")
        self.check(problem)
        if problem._shared:
            raise JemtoError("extend takes no tasks with shared variables")
        u = state.population.u
        if state.convergence is not None and start.is_unlimited(problem, budget):
            budget = _cap(self, problem)
        arguments = (
            start.budgets(problem, budget, u.shape[1]),
            read_x0(problem, x0, u.shape[1]),
            start.targets(problem, target),
            None if state.convergence is None else True,
        )
        sizes = {"population": u.shape[1]} | ({"front_size": state.front.u.shape[1]} if state.front else {})
        fresh = begin(self.replace(**sizes)._sized(problem, None, u.shape[1]), key, problem, *arguments, u.dtype)
        if fresh.best.cost.shape[1:] != state.best.cost.shape[1:]:
            raise JemtoError("extend cannot change the number of objectives")
        now = jnp.minimum(state.clock, (state.tasks.start + state.evaluations).max())
        fresh = fresh._replace(tasks=fresh.tasks._replace(start=fresh.tasks.start + now))
        if problem.constrained and state.best.violation is None:
            front = state.front and _as_feasible(state.front)
            state = state._replace(
                population=_as_feasible(state.population), best=_as_feasible(state.best), front=front
            )
        if fresh.trial is not None and state.trial is None:
            lucky = jax.tree.map(_embed, fresh.trial.lucky, state.best)
            fresh = fresh._replace(trial=fresh.trial._replace(lucky=lucky))
        known: Any = dict(jax.tree_util.tree_leaves_with_path(state))
        return jax.tree_util.tree_map_with_path(lambda path, new: _embed(new, known.get(path, new)), fresh)

    def _as(self, dtype: Any) -> Self:
        return jax.tree.map(lambda value: jnp.asarray(value, dtype), self)


def _cap(algorithm: Algorithm, problem: Problem) -> int:
    return max(min(_CAP + _CAP_PER_DIM * problem.dim, MAX_COUNT // 2), algorithm.population)


def prepare(
    algorithm: Algorithm,
    problem: Problem,
    budget: Any,
    x0: Any,
    target: Any,
    early_stop: bool | None,
    whole_run: bool = False,
) -> tuple[Any, Any, Any, Any, Any]:
    """Check the arguments of `init`. Returns the method sized for the budget, and the others as arrays.

    The last is None unless tasks stop once they have converged.
    """
    algorithm.check(problem)
    x0, unlimited = read_x0(problem, x0, algorithm.population), start.is_unlimited(problem, budget)
    if problem._shared:
        x0, early_stop = _for_shared(algorithm, problem, x0, target, whole_run), True
    early_stop = (unlimited if early_stop is None else truth("early_stop", early_stop)) or algorithm._is_local
    expected = MAX_COUNT
    if unlimited and early_stop:
        budget, expected = (
            _cap(algorithm, problem),
            max(algorithm._expected_per_dim * problem.dim, algorithm.population),
        )
    smallest = start.smallest_budget(problem, budget)
    sized = algorithm._sized(problem, smallest and min(smallest, expected), x0.shape[1], whole_run)
    budgets, targets = start.budgets(problem, budget, sized.population), start.targets(problem, target)
    return sized, budgets, x0, targets, np.True_ if early_stop else None


def _for_shared(algorithm: Algorithm, problem: Problem, x0: Any, target: Any, whole_run: bool) -> Any:
    """`x0` with the median of its shared values in all tasks. Raises if the run cannot keep them equal."""
    if not (whole_run and algorithm._shares):
        what = algorithm.name if whole_run else "ask and tell"
        raise JemtoError(
            f"{what} would give each task its own value of a shared variable. Use minimize or solve with the "
            'default or "local", or pose one task that holds all the variables'
        )
    if target is not None:
        raise JemtoError("with shared variables the sum of all costs is minimised, so a task can have no target")
    if not x0.shape[1]:
        return x0
    xp, first = module_for(x0), x0[:, :1]
    middle = xp.take_along_axis(xp.sort(first, 0), xp.isfinite(first).sum(0, keepdims=True) // 2, 0)
    return xp.where(np.isin(np.arange(problem.dim), problem._shared), middle, first)


@partial(jax.jit, static_argnames="dtype")
def begin(
    algorithm: Algorithm,
    key: Array,
    problem: Problem,
    budget: Any,
    x0: Any,
    target: Any,
    early_stop: Any,
    dtype: Any,
    earlier: Earlier | None = None,
) -> State:
    """The first state, from what `prepare` returns. After an `earlier` part of the run, it counts anew from 0."""
    chain, point_key, setup_key = random.split(random.from_jax(key), 3)
    shape = (problem.num_tasks, algorithm.population)
    layout = algorithm._near_share, algorithm._starts_in_middle(problem)
    u, guide = starting_points.first_points(point_key, problem, x0, algorithm.population, dtype, *layout)
    if earlier is not None:
        chain = random.advance(chain, earlier.evaluations.max())
        u = earlier.first_points(
            random.advance(point_key, earlier.evaluations.max()), problem, u, algorithm._near_share
        )
    cost = jnp.full(shape + (problem.objectives,) * (problem.objectives > 1), jnp.inf, dtype)
    population = Population(u, cost, jnp.full(shape, jnp.inf, dtype) if problem.constrained else None)
    best = take(population, jnp.zeros((shape[0], problem.objectives), jnp.int32))
    tasks = start.describe(problem, budget, target, dtype)._replace(guide=guide)
    tasks = tasks if earlier is None else earlier.remaining(tasks)
    state = State(chain, jnp.int32(0), tasks, jnp.zeros(shape[0], jnp.int32), population, best, None)
    state = state._replace(trial=noise.start(problem, best))
    if problem.objectives > 1 and (size := algorithm.settings.get("front_size")):
        state = state._replace(front=take(population, jnp.zeros((shape[0], size), jnp.int32)))
    if problem.declares("equalities") and algorithm.relaxes_equalities:
        state = state._replace(slack=epsilon_level.unset(problem, dtype))
    state = algorithm._begun(setup_key, state, problem)
    return state if early_stop is None or state.ending is not None else convergence.watched(state)


def _strongly_typed(memory: Any, dtype: Any) -> Any:
    """Arrays of the run's float type, and of int32, whatever JAX's defaults are."""
    kinds = {"f": dtype, "i": jnp.int32}
    return jax.tree.map(lambda x: jnp.asarray(x).astype(kinds.get(jnp.result_type(x).kind, jnp.result_type(x))), memory)


def _as_feasible(points: Population) -> Population:
    """Points of tasks without constraints, for a problem that has some."""
    found = jnp.isfinite(points.cost).reshape(*points.u.shape[:2], -1).all(-1)
    return points._replace(violation=jnp.where(found, 0, jnp.inf))


def _embed(fresh: Array, old: Array) -> Array:
    """`old` in the leading corner of `fresh`. A table that has shrunk to a partner list starts anew."""
    if old.ndim != fresh.ndim or any(a > b for a, b in zip(old.shape, fresh.shape, strict=True)):
        return fresh
    return fresh.at[tuple(map(slice, old.shape))].set(old.astype(fresh.dtype))


def as_measured(values: Any) -> Measured:
    """What `tell` is given, in any of its forms."""
    if isinstance(values, Measured):
        return values
    return Measured(*values) if isinstance(values, Constrained) else Measured(values)


def costs_of(state: State, batch: Batch, measured: Measured) -> Population:
    """The batch as a population: signs applied, and the worst cost for inactive or non-finite rows."""
    if (state.best.violation is not None) != (measured.violation is not None):
        raise JemtoError("tell takes a Constrained(values, violation) pair if, and only if, a task has constraints")
    values, violation = jnp.asarray(measured.values, batch.u.dtype), measured.violation
    shape = batch.active.shape + state.best.cost.shape[2:]
    if values.shape != shape:
        raise JemtoError(f"tell needs values of shape {shape}, not {values.shape}")
    if state.tasks.objectives is not None:
        values = jnp.where(state.has_objective[:, None], values, 0)
    valid = batch.active & jnp.isfinite(values).reshape(*shape[:2], -1).all(-1)
    if violation is not None:
        violation = jnp.maximum(jnp.asarray(violation, batch.u.dtype), 0)
        valid &= jnp.isfinite(violation)
    return discard(Population(batch.u, where(state.tasks.sign[:, None] < 0, -values, values), violation), valid)


def slopes_of(state: State, measured: Measured, count: int) -> Array:
    """(K, count, D) JAX's derivatives in the cube, of the cost and then the constraints; 0 where it has given none."""
    tasks, _, dim = state.best.u.shape
    slopes = jnp.zeros((tasks, count, dim), state.best.u.dtype)
    if measured.gradient is not None:
        slopes = slopes.at[:, 0].set(measured.gradient[:, 0] * state.tasks.sign[:, None])
    if measured.jacobian is not None and count > 1:
        slopes = slopes.at[:, 1:].set(measured.jacobian[:, 0])
    return slopes
