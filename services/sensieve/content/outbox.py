"""Gathers one batch's candidates and news into a block per fleet."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from sensieve.content.grouping import in_order
from sensieve.content.sensors import Sensors
from sensieve.core.arrays import Array, join_rows
from sensieve.core.state.packing import pack
from sensieve.protocol.candidates import Block, Detail
from sensieve.protocol.scored import SCORED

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
        chosen, positions, (order, parts) = np.flatnonzero(forward), readings["position"], in_order(fleets)
        for fleet, part in parts.items():
            first = positions.item(order.item(part.start))
            last = positions.item(order.item(part.stop - 1))
            self._spans[fleet] = self._spans.get(fleet, (first, last))[0], last
        self._add(rows[chosen], fleets[chosen], readings.take(chosen), list(map(details.get, chosen.tolist())))

    def add_summaries(self, summaries: Array, fleets: Array) -> None:
        """They come in order of their fleets."""
        for fleet, part in in_order(fleets)[1].items():
            self._summaries[fleet].append(summaries[part])

    def add_news(
        self, rows: Array, events: Array | int, times: Array, *, since: Array | None = None, fleets: Array | None = None
    ) -> None:
        """By default, news is for each sensor's own fleet and dates from its latest reading."""
        if not len(rows):
            return
        table = self._sensors.table.rows
        news = np.zeros(len(rows), SCORED)
        news["position"] = NO_POSITION
        news["event"] = events
        news["time"] = times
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
        order, parts = in_order(np.concatenate(self._fleets))
        rows = join_rows(self._rows).take(order)
        clocks = self._sensors.clocks["time"]
        blocks = []
        ids = [self._ids[i] for i in order.tolist()]
        details = [self._details[i] for i in order.tolist()]
        for fleet in sorted(self._spans.keys() | parts.keys()):
            name = self._sensors.fleets.items[fleet]
            part = parts.get(fleet, slice(0))
            summaries = pack(join_rows(self._summaries[fleet])) if fleet in self._summaries else None
            span = self._spans.get(fleet, (0, -1))
            blocks.append(Block(name, int(clocks[fleet]), pack(rows[part]), ids[part], details[part], summaries, span))
        return blocks

    def _add(self, rows: Array, fleets: Array, scored: Array, details: list[Detail | None]) -> None:
        self._fleets.append(fleets)
        self._rows.append(scored)
        self._ids += map(self._sensors.table.ids.values.__getitem__, rows.tolist())
        self._details += details
