"""An order of many tasks in which those that learn from each other lie together."""

import warnings

import numpy as np
from scipy import sparse
from scipy.cluster import hierarchy, vq

_SIGNALS, _STEPS, _GROUPS = 32, 24, 200
_LAZINESS = 0.25  # The share of a signal that stays in a step, without which it would swing between partners.


def order(links: sparse.csr_array) -> np.ndarray:
    """(K,) from the (K, K) strengths of the links.

    Random signals spread along the links, and even out within a cluster long before they do between clusters
    (Lin and Cohen 2010). Tasks are then grouped by their signals, and the groups ordered by a tree.
    """
    both = abs(links + links.T).sqrt()  # Many weak links say more than one strong one.
    both.data[~np.isfinite(both.data)] = 0
    walk = sparse.diags_array(1 / np.maximum(both.sum(1), np.finfo(float).tiny)) @ both
    rng = np.random.default_rng(0)
    signals = rng.standard_normal((links.shape[0], _SIGNALS))
    for _ in range(_STEPS):
        signals = _LAZINESS * signals + (1 - _LAZINESS) * (walk @ signals)
        signals -= signals.mean(0)
    signals /= np.maximum(np.linalg.norm(signals, axis=1, keepdims=True), np.finfo(float).tiny)
    with warnings.catch_warnings(action="ignore"):  # Of groups that end up empty.
        centres, group = vq.kmeans2(signals, min(_GROUPS, len(signals) // 2), minit="points", rng=rng)
    leaves = hierarchy.leaves_list(hierarchy.linkage(centres, "average", optimal_ordering=True))
    return np.argsort(np.argsort(leaves)[group], kind="stable")
