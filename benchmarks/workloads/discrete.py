"""Six related tasks of each kind, among orders and among bits, and what a peer in NumPy needs of them."""

import jax.numpy as jnp
import numpy as np

import jemto

TASKS = 6


def distances(seed: int, cities: int = 50, jitter: float | None = 0.02) -> np.ndarray:
    """Between the cities of one jittered map, or for None of unrelated ones."""
    rng = np.random.default_rng(seed)
    shape = TASKS, cities, 2
    places = rng.random(shape) if jitter is None else rng.random(shape[1:]) + rng.normal(0, jitter, shape)
    return np.linalg.norm(places[:, :, None] - places[:, None], axis=-1)


def tours(distance: np.ndarray) -> jemto.Problem:
    space = jemto.Permutation(distance.shape[1])
    return jemto.Problem.family(lambda tour, own: own[tour, jnp.roll(tour, 1)].sum(), distance, space=space)


def assignments(seed: int) -> jemto.Problem:
    """Of 25 facilities with sparse flows between them, to the sites of a square grid."""
    rng, sites = np.random.default_rng(seed), np.argwhere(np.ones((5, 5)))
    apart = np.abs(sites[:, None] - sites).sum(-1).astype(float)
    flows = rng.integers(1, 10, apart.shape) * (rng.random(apart.shape) < 0.25)
    flows = np.triu(flows * rng.uniform(0.7, 1.3, (TASKS, *apart.shape)), 1)

    def cost(site: jnp.ndarray, flow: jnp.ndarray) -> jnp.ndarray:
        return (flow * jnp.asarray(apart)[site[:, None], site]).sum()

    return jemto.Problem.family(cost, flows, space=jemto.Permutation(len(sites)))


def knapsacks(seed: int, items: int = 200, penalty: float | None = None) -> tuple[jemto.Problem, np.ndarray]:
    """With values near the weights, and their exact optima. A `penalty` by hand takes the constraint's place."""
    rng = np.random.default_rng(seed)
    weight = rng.integers(10, 100, items)
    value = np.maximum(weight + rng.integers(-20, 21, items) + rng.integers(-3, 4, (TASKS, items)), 1).astype(float)
    room = (np.linspace(0.35, 0.5, TASKS) * weight.sum()).round()
    best = np.zeros((TASKS, int(room.max()) + 1))
    for size, worth in zip(weight, value.T, strict=True):
        best[:, size:] = np.maximum(best[:, size:], best[:, :-size] + worth[:, None])

    def excess(x: jnp.ndarray, own: dict) -> jnp.ndarray:
        return x @ weight - own["room"]

    problem = jemto.Problem.family(
        lambda x, own: x @ own["value"] - (penalty or 0) * excess(x, own).clip(0),
        {"value": value, "room": room},
        space=jemto.Integer(0, 1, shape=(items,)),
        maximize=True,
        constraint=None if penalty else excess,
    )
    return problem, best[np.arange(TASKS), room.astype(int)]
