"""Splits a batch by fleet, rule or zone. Each of those has a small number, its *code*."""

from collections.abc import Iterator
from itertools import pairwise, starmap

import numpy as np

from sensieve.core.arrays import Array
from sensieve.core.compiled import kernel


def groups(codes: Array) -> Iterator[tuple[int, Array]]:
    """Yield each distinct code, with the indices that have it in rising order.

    >>> [(code, indices.tolist()) for code, indices in groups(np.array([2, 0, 2], np.int32))]
    [(0, [1]), (2, [0, 2])]
    """
    order, parts = in_order(codes)
    return ((code, order[part]) for code, part in parts.items())


def in_order(codes: Array) -> tuple[Array, dict[int, slice]]:
    """Return the order that sorts these codes and keeps equal ones as they were, and each code's part of it."""
    order, distinct, edges = _counting_sort(codes)
    parts = starmap(slice, pairwise(edges.tolist()))
    return order, dict(zip(distinct.tolist(), parts, strict=True))


@kernel
def _counting_sort(codes: Array) -> tuple[Array, Array, Array]:
    """Return the order, the distinct codes, and where in the order each of those begins and the last ends."""
    highest = 0
    for code in codes:
        highest = max(highest, code)
    counts = np.zeros(highest + 1, np.intp)
    for code in codes:
        counts[code] += 1

    distinct = np.empty(highest + 1, np.intp)
    edges = np.zeros(highest + 2, np.intp)
    next_place = np.empty(highest + 1, np.intp)
    found = 0
    for code in range(highest + 1):
        if counts[code]:
            distinct[found] = code
            next_place[code] = edges[found]
            edges[found + 1] = edges[found] + counts[code]
            found += 1

    order = np.empty(len(codes), np.intp)
    for index, code in enumerate(codes):
        order[next_place[code]] = index
        next_place[code] += 1
    return order, distinct[:found], edges[: found + 1]
