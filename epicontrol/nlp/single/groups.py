"""Splits the states into groups that do not read each other, such as copies of a model, to keep matrices small."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

SMALLEST = 12
"""A product of smaller matrices takes no less time, so smaller groups are packed together."""


def grouped(count: int, links: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each of `count` states' group, and its place in it. `links` holds a column for each pair to keep together."""
    graph = sparse.coo_array((np.ones(links.shape[1]), tuple(links)), shape=(count, count))
    parts = connected_components(graph, directed=False)[1]
    sizes = np.bincount(parts)
    room = max(SMALLEST, sizes.max(initial=0))
    group, place, filled = np.zeros(count, int), np.zeros(count, int), list[int]()
    for part in np.argsort(-sizes, kind="stable"):
        home = next((i for i, used in enumerate(filled) if used + sizes[part] <= room), len(filled))
        filled += [0] * (home == len(filled))
        group[parts == part], place[parts == part] = home, filled[home] + np.arange(sizes[part])
        filled[home] += sizes[part]
    if len(filled) * room**2 >= count**2:  # Groups are padded to one size, which can cost more than it saves.
        return np.zeros(count, int), np.arange(count)
    return group, place
