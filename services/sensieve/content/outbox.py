"""Gathers one batch's candidates, summaries and news into a block for each fleet."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from sensieve.content.grouping import in_order
from sensieve.content.sensors import Sensors
from sensieve.content.summaries import Summaries
from sensieve.core.arrays import Array, join_rows
from sensieve.core.state.packing import pack
from sensieve.protocol.candidates import NO_SPAN, Block, Detail
from sensieve.protocol.scored import SCORED

NO_POSITION = -1  # news is not tied to a record; the context stage knows a repeat by its `since`


class Outbox:
    """In its methods, `rows` are rows of sensors, and `fleets` are the codes of fleets."""

    def __init__(self, sensors: Sensors) -> None:
        self._sensors = sensors
        # By fleet:
        self._spans: dict[int, tuple[int, int]] = {}  # the positions of its first and last reading
        self._summaries: dict[int, list[Array]] = defaultdict(list)
        # For each candidate and each item of news:
        self._fleets: list[Array] = []
        self._scored: list[Array] = []
        self._ids: list[str] = []
        self._details: list[Detail | None] = []

    def add_readings(
        self, rows: Array, fleets: Array, readings: Array, forward: Array, details: Mapping[int, Detail]
    ) -> None:
        """Add the readings that `forward` marks, with their details by index. All count for their fleets' spans."""
        positions = readings["position"]
        order, parts = in_order(fleets)
        for fleet, part in parts.items():
            first = positions.item(order.item(part.start))
            last = positions.item(order.item(part.stop - 1))
            if fleet in self._spans:
                first, _ = self._spans[fleet]
            self._spans[fleet] = first, last

        chosen = np.flatnonzero(forward)
        self._add(rows[chosen], fleets[chosen], readings.take(chosen), list(map(details.get, chosen.tolist())))

    def add_summaries(self, summaries: Summaries) -> None:
        _, parts = in_order(summaries.fleets)
        for fleet, part in parts.items():
            self._summaries[fleet].append(summaries.rows[part])

    def add_news(
        self, rows: Array, events: Array | int, times: Array, *, since: Array | None = None, fleets: Array | None = None
    ) -> None:
        """Add news of these sensors. By default it is for each one's own fleet, and dates from its latest reading."""
        if not len(rows):
            return
        sensors = self._sensors.table.rows
        news = np.zeros(len(rows), SCORED)
        news["position"] = NO_POSITION
        news["event"] = events
        news["time"] = times
        news["due"] = times
        news["since"] = sensors["time"][rows] if since is None else since
        for name in "id_hash", "detector", "variant":
            news[name] = sensors[name][rows]
        for name in "value", "register", "expected", "lower", "upper", "score":
            news[name] = np.nan
        self._add(rows, sensors["fleet"][rows] if fleets is None else fleets, news, [None] * len(rows))

    def blocks(self) -> list[Block]:
        """Return the blocks. A fleet that had readings but no candidates gets one too, for its clock."""
        if not self._scored:
            return []
        order, parts = in_order(np.concatenate(self._fleets))
        scored = join_rows(self._scored).take(order)
        ids = [self._ids[i] for i in order.tolist()]
        details = [self._details[i] for i in order.tolist()]
        names = self._sensors.fleets.names
        times = self._sensors.fleets.clocks["time"]

        blocks = []
        for fleet in sorted(self._spans.keys() | parts.keys()):
            part = parts.get(fleet, slice(0))
            block = Block(
                fleet=names[fleet],
                clock=int(times[fleet]),
                rows=pack(scored[part]),
                ids=ids[part],
                details=details[part],
                summaries=pack(join_rows(self._summaries[fleet])) if fleet in self._summaries else None,
                span=self._spans.get(fleet, NO_SPAN),
            )
            blocks.append(block)
        return blocks

    def _add(self, rows: Array, fleets: Array, scored: Array, details: list[Detail | None]) -> None:
        self._fleets.append(fleets)
        self._scored.append(scored)
        self._ids += map(self._sensors.table.ids.values.__getitem__, rows.tolist())
        self._details += details
