"""Gathers one batch's candidates and news into a block per fleet."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np

from sensieve.candidates import SCORED, Block, Detail, join
from sensieve.compiled import Array
from sensieve.content.sensors import Sensors
from sensieve.state import pack

NO_POSITION = -1  # news is not tied to a record; the context stage knows a repeat by its `since`


class Outbox:
    def __init__(self, sensors: Sensors) -> None:
        self._sensors = sensors
        self._spans: dict[int, tuple[int, int]] = {}
        self._summaries: dict[int, list[Array]] = defaultdict(list)
        self._fleets: list[Array] = []
        self._rows: list[Array] = []
        self._ids: list[str] = []
        self._details: list[Detail | None] = []

    def add_readings(
        self, rows: Array, fleets: Array, readings: Array, forward: Array, details: Mapping[int, Detail]
    ) -> None:
        chosen = np.flatnonzero(forward)
        for fleet, members in groups(fleets):
            first, last = readings["position"][members[[0, -1]]].tolist()
            self._spans[fleet] = self._spans.get(fleet, (first, last))[0], last
        self._add(rows[chosen], fleets[chosen], readings.take(chosen), list(map(details.get, chosen.tolist())))

    def add_summaries(self, summaries: Array, fleets: Array) -> None:
        for fleet, members in groups(fleets):
            self._summaries[fleet].append(summaries.take(members))

    def add_news(
        self, rows: Array, events: Array | int, times: Array, *, since: Array | None = None, fleets: Array | None = None
    ) -> None:
        """By default, news is for each sensor's own fleet and dates from its latest reading."""
        if not len(rows):
            return
        table, news = self._sensors.table.rows, np.zeros(len(rows), SCORED)
        news["position"], news["event"], news["time"] = NO_POSITION, events, times
        news["due"] = times
        news["since"] = table["time"][rows] if since is None else since
        for name in "id_hash", "detector", "variant":
            news[name] = table[name][rows]
        for name in "value", "register", "expected", "lower", "upper", "score":
            news[name] = np.nan
        self._add(rows, table["fleet"][rows] if fleets is None else fleets, news, [None] * len(rows))

    def blocks(self) -> list[Block]:
        """A fleet that had readings but no candidates still gets a block, for its clock."""
        if not self._rows:
            return []
        rows, members = join(self._rows), dict(groups(np.concatenate(self._fleets)))
        blocks = []
        for fleet in sorted(self._spans.keys() | members.keys()):
            chosen = members.get(fleet, np.zeros(0, np.intp))
            ids, details = [self._ids[i] for i in chosen.tolist()], [self._details[i] for i in chosen.tolist()]
            name, clock = self._sensors.fleets.items[fleet], int(self._sensors.clocks["time"][fleet])
            summaries = pack(join(self._summaries[fleet])) if fleet in self._summaries else None
            blocks.append(
                Block(name, clock, pack(rows.take(chosen)), ids, details, summaries, self._spans.get(fleet, (0, -1)))
            )
        return blocks

    def _add(self, rows: Array, fleets: Array, scored: Array, details: list[Detail | None]) -> None:
        self._fleets.append(fleets)
        self._rows.append(scored)
        self._ids += map(self._sensors.table.ids.values.__getitem__, rows.tolist())
        self._details += details


def groups(codes: Array) -> Iterator[tuple[int, Array]]:
    """Each distinct code, with the indices that have it in rising order."""
    if len(codes) and codes.min() == codes.max():
        yield int(codes[0]), np.arange(len(codes))
    elif len(codes):
        order = np.argsort(codes.astype(np.uint16) if codes.max() < 2**16 else codes, kind="stable")  # by radix
        ordered = codes[order]
        starts = [0, *(np.flatnonzero(ordered[1:] != ordered[:-1]) + 1).tolist()]
        for code, start, stop in zip(ordered[starts].tolist(), starts, [*starts[1:], len(order)], strict=True):
            yield code, order[start:stop]
