"""Gives each reading its moment, and sums each fleet's readings by moment.

protocol/moments.py and protocol/summaries.py say what those are, and what they are for.
"""

from typing import NamedTuple

import numpy as np

from sensieve.config.settings import ContextSection
from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import helper, kernel
from sensieve.core.times import SECOND, parse_duration
from sensieve.protocol.moments import EARLY_PARTS
from sensieve.protocol.summaries import MOST_WITNESSES, SUMMARY, summary_terms

USUAL_MOMENT = 5 * SECOND
CADENCE_SLACK = 0.9  # a cadence of 62 s still fits the window of a minute


class Summaries(NamedTuple):
    rows: Array  # SUMMARY
    fleets: Array  # of each row, in rising order


def longest_moment(settings: ContextSection) -> int:
    """Return how close readings must be to count as concurrent. That must be well within the wait for peers."""
    return max(USUAL_MOMENT, parse_duration(settings.peer_wait) // 2)


@kernel
def set_moments(readings: Array, peer_windows: Array, longest: int) -> None:
    """Set each reading's `rung` and `due`, and add the allowance for early stamps to its `local` time."""
    for reading in readings:
        rung = 0
        while rung < len(peer_windows) - 1 and peer_windows[rung] < CADENCE_SLACK * reading.cadence:
            rung += 1
        moment = min(peer_windows[rung], longest)
        reading.rung = rung
        reading.due = (reading.time + moment - 1) // moment * moment
        reading.local += peer_windows[rung] // EARLY_PARTS


def summarise(readings: Array, fleets: Array, forward: Array) -> Summaries:
    """Return a summary for each fleet, moment and peer window among these readings.

    Where at most MOST_WITNESSES of a summary's readings are calm, those are marked in `forward` as witnesses. So
    whenever that few stay put in the whole fleet, the context stage has them all, however the fleet is partitioned.
    """
    peers = np.flatnonzero(readings["peer"])
    order = peers[np.lexsort((readings["rung"][peers], readings["due"][peers], fleets[peers]))]
    starts = _group_starts(readings, fleets, order)
    rows = np.zeros(len(starts) - 1, SUMMARY)
    _sum(readings, order, starts, forward, rows)
    return Summaries(rows, fleets[order[starts[:-1]]])


@kernel
def _group_starts(readings: Array, fleets: Array, order: Array) -> Array:
    """Return where in `order` each summary's readings begin, and then where the last end."""
    starts = np.empty(len(order) + 1, np.intp)
    count = 0
    for place in range(len(order)):
        this = order[place]
        previous = order[place - 1]
        if place == 0 or fleets[this] != fleets[previous] or not _are_concurrent(readings[this], readings[previous]):
            starts[count] = place
            count += 1
    starts[count] = len(order)
    return starts[: count + 1]


@helper
def _are_concurrent(one: Row, other: Row) -> bool:
    return bool(one.due == other.due and one.rung == other.rung)


@kernel
def _sum(readings: Array, order: Array, starts: Array, forward: Array, summaries: Array) -> None:
    for number in range(len(summaries)):
        summary = summaries[number]
        members = order[starts[number] : starts[number + 1]]
        calm = 0
        for i in members:
            reading = readings[i]
            summary.due = reading.due
            summary.rung = reading.rung
            for column, term in enumerate(summary_terms(reading)):
                summary.sums[column] += term
            if reading.moved == 0:
                calm += 1
        if calm <= MOST_WITNESSES:
            for i in members:
                readings[i].witness = not forward[i]
                forward[i] = True
