"""Splits a batch by fleet, rule or zone."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from sensieve.core.arrays import Array
from sensieve.core.compiled import kernel


def groups(codes: Array) -> Iterator[tuple[int, Array]]:
    """Each distinct code, with the indices that have it in rising order."""
    order, parts = in_order(codes)
    return ((code, order[part]) for code, part in parts.items())


def in_order(codes: Array) -> tuple[Array, dict[int, slice]]:
    """The order that sorts these codes and keeps equal ones as they were, and where each code lies in it."""
    order, found, edges = _sort(codes)
    return order, {code: slice(*pair) for code, pair in zip(found.tolist(), pairwise(edges.tolist()), strict=True)}


@kernel
def _sort(codes: Array) -> tuple[Array, Array, Array]:
    """By counting, since codes are numbered from 0."""
    most = 0
    for code in codes:
        most = max(most, code)
    places = np.zeros(most + 1, np.intp)
    order = np.empty(len(codes), np.intp)
    for code in codes:
        places[code] += 1
    found = np.empty(most + 1, np.intp)
    edges = np.zeros(most + 2, np.intp)
    count = 0
    for code in range(most + 1):
        if places[code]:
            found[count], edges[count + 1], places[code] = code, edges[count] + places[code], edges[count]
            count += 1
    for index, code in enumerate(codes):
        order[places[code]] = index
        places[code] += 1
    return order, found[:count], edges[: count + 1]
