"""Sums each fleet's residuals per moment, so that the context stage knows what every sensor is doing.

Moments and windows come from a fixed ladder by each sensor's own cadence, so partitions agree without talking.
Sums are whole numbers, so they add up to the same in any order.
"""

import numpy as np

from sensieve.config.settings import ContextSection
from sensieve.core.arrays import Array
from sensieve.core.compiled import kernel
from sensieve.core.times import SECOND, parse_duration
from sensieve.protocol.moments import EARLY_PARTS
from sensieve.protocol.summaries import MOST_WITNESSES, SUMMARY, summary_terms

USUAL_MOMENT = 5 * SECOND


def longest_moment(settings: ContextSection) -> int:
    """Readings this close are concurrent. It must be well within the wait for peers."""
    return max(USUAL_MOMENT, parse_duration(settings.peer_wait) // 2)


@kernel
def set_moments(readings: Array, windows: Array, longest: int) -> None:
    """Give each reading the shortest window that holds its cadence, and the end of its moment."""
    for reading in readings:
        rung = 0
        while rung < len(windows) - 1 and windows[rung] < 0.9 * reading.cadence:
            rung += 1
        moment = min(windows[rung], longest)
        reading.local += windows[rung] // EARLY_PARTS
        reading.rung = rung
        reading.due = -(-reading.time // moment) * moment


def summarise(readings: Array, fleets: Array, forward: Array) -> tuple[Array, Array]:
    """A SUMMARY row for each fleet, moment and window, and the fleet of each.

    Where at most MOST_WITNESSES of a row's readings are calm, those are forwarded as witnesses. So whenever
    that few stay put in the whole fleet, the context stage has them all, however the fleet is partitioned.
    """
    peers = np.flatnonzero(readings["peer"])
    order = peers[np.lexsort((readings["rung"][peers], readings["due"][peers], fleets[peers]))]
    starts = _starts(readings, fleets, order)
    summaries = np.zeros(len(starts) - 1, SUMMARY)
    _sum(readings, order, starts, forward, summaries)
    return summaries, fleets[order[starts[:-1]]]


@kernel
def _starts(readings: Array, fleets: Array, order: Array) -> Array:
    """Where in `order` each summary's readings begin, and where the last end."""
    starts = np.empty(len(order) + 1, np.intp)
    count = 0
    for place in range(len(order)):
        i = order[place]
        j = order[place - 1]
        if (
            not place
            or fleets[i] != fleets[j]
            or readings[i].due != readings[j].due
            or readings[i].rung != readings[j].rung
        ):
            starts[count] = place
            count += 1
    starts[count] = len(order)
    return starts[: count + 1]


@kernel
def _sum(readings: Array, order: Array, starts: Array, forward: Array, summaries: Array) -> None:
    for number in range(len(summaries)):
        summary = summaries[number]
        calm = 0
        members = order[starts[number] : starts[number + 1]]
        for i in members:
            reading = readings[i]
            summary.due = reading.due
            summary.rung = reading.rung
            for column, term in enumerate(summary_terms(reading)):
                summary.sums[column] += term
            calm += reading.moved == 0
        if calm <= MOST_WITNESSES:
            for i in members:
                readings[i].witness = not forward[i]
                forward[i] = True
