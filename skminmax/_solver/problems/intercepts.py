"""The best intercepts for given planes, one for each class."""

import numpy as np

from ..data.arrays import EPSILON, Array


def best_intercepts(leads: Array) -> Array:
    """The b that maximises the least ``leads[y, c] + b[y] - b[c]``, given infinity at y = c.

    That maximum is the least mean of `leads` around a cycle, which Karp's recurrence finds. Where
    it leaves room, b lies midway, whatever the order of the classes.
    """
    K = len(leads)
    walks = np.zeros((K + 1, K))
    for length in range(K):
        walks[length + 1] = (walks[length][:, None] + leads).min(axis=0)
    least = ((walks[K] - walks[:K]) / np.arange(K, 0, -1)[:, None]).max(axis=0).min()
    # The margin keeps rounding from making a cycle negative, which the paths would magnify.
    paths = leads - least + 2 * EPSILON * np.abs(walks[K] - walks[K - 1]).max()
    np.fill_diagonal(paths, 0.0)
    for via in range(K):
        paths = np.minimum(paths, paths[:, via, None] + paths[via])
        np.fill_diagonal(paths, 0.0)
    return (paths.mean(axis=0) - paths.mean(axis=1)) / 2
