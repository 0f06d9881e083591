"""95% intervals from a model's own past errors: their present size, times the factor that has held so many of them."""

import math

import numpy as np

from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import helper, kernel, rank_in

LEVEL = 0.95
SIGMAS = 1.96
KEPT = 399  # errors
SIZE_READINGS = 50  # the memory of the present size
MOST_GROWTH = 8.0  # of the size; one wild error must not widen the interval for long
GAUSSIAN_FACTOR = SIGMAS * math.sqrt(math.pi / 2)
HIGHEST = round((KEPT + 1) * (1 - LEVEL))

FIELDS = [("errors", "i8"), ("size", "f8"), ("factors", "f4", (KEPT,))]
STATE = np.dtype(FIELDS)


@helper
def reach(state: Row) -> float:
    """Half of the interval's width."""
    count = min(state.errors - 1, KEPT)
    if count < 1 / (1 - LEVEL):
        return float(state.size * GAUSSIAN_FACTOR * (1 + 3 / max(state.errors, 1)))
    highest = np.zeros(HIGHEST)
    for index in range(count):
        if state.factors[index] > highest[-1]:
            rank_in(highest, state.factors[index])
    return float(state.size * max(highest[(count + 1) * HIGHEST // (KEPT + 1) - 1], 1.0))


@helper
def note(state: Row, error: float) -> None:
    size = min(abs(error), MOST_GROWTH * state.size) if state.size else abs(error)
    if state.errors:
        state.factors[(state.errors - 1) % KEPT] = size / state.size if state.size else 0.0
    state.errors += 1
    state.size += (size - state.size) / min(state.errors, SIZE_READINGS)


def reaches(errors: Array) -> Array:
    """For each error, from those before it."""
    return _reaches(np.zeros(1, STATE), errors)


@kernel
def _reaches(states: Array, errors: Array) -> Array:
    result = np.empty(len(errors))
    for index in range(len(errors)):
        result[index] = reach(states[0])
        note(states[0], errors[index])
    return result


def reaches_ahead(errors: Array, steps: int) -> Array:
    """For each of so many steps, from past errors with a row for each origin and a column for each step.

    Beyond the last column it grows as a random walk's would.
    """
    known = np.maximum.accumulate(np.quantile(np.abs(errors), LEVEL, axis=0, method="higher"))
    return np.concatenate([known, known[-1] * np.sqrt(np.arange(len(known) + 1, steps + 1) / len(known))])
