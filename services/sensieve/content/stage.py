"""The content stage of one partition: a batch of readings in, scores and candidates out."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sensieve import detectors
from sensieve.candidates import SCORED, Block, Detail
from sensieve.compiled import Array
from sensieve.config import Config
from sensieve.content import intake, signature
from sensieve.content.sensors import Lookup, Sensors
from sensieve.records import LARGEST_VALUE, Batch, Context
from sensieve.state import Changes, Fields, pack
from sensieve.times import HOURS_IN_WEEK, to_local


@dataclass(frozen=True)
class Scored:
    readings: Array  # a SCORED row for each accepted reading
    taken: Array  # the index of each in the batch
    skipped: Counter[str]
    blocks: list[Block]

    @property
    def flags(self) -> int:
        return int(np.count_nonzero(self.readings["score"] >= 1))


class ContentStage:
    """Pure: the same readings give the same scores and candidates, however they are cut into batches."""

    def __init__(self, config: Config, fields: Fields | None = None) -> None:
        self._config = config
        self._detectors = [detectors.build(rule) for rule in config.rules]
        self._warmup_readings = np.array([detector.warmup_readings for detector in self._detectors])
        self._warmup_times = np.array([detector.warmup_time for detector in self._detectors])
        self.sensors = Sensors(config, fields or {})

    def process(self, batch: Batch, trained: Lookup | None = None) -> Scored:
        """`trained` is asked, once a batch, for the exported state of any sensors that are new here."""
        rows = self.sensors.rows_for(batch, trained)
        table = self.sensors.table
        table.touch(rows)

        readings, taken = np.zeros(len(batch), SCORED), np.empty(len(batch), np.intp)
        skipped = np.zeros(len(intake.SKIP_CAUSES), np.int64)
        warmup = self._warmup_readings, self._warmup_times
        accepted = intake.accept(table.rows, rows, batch.time, batch.value, *warmup, readings, taken, skipped)
        readings, taken = readings[:accepted], taken[:accepted]
        rows = rows[taken]
        readings["position"] = batch.position[taken]
        for zone, chosen in _groups(table.rows["zone"][rows]):
            readings["local"][chosen] = to_local(readings["time"][chosen], self.sensors.zones.items[zone])

        slots = table.rows["slot"][rows]
        for rule, chosen in _groups(table.rows["rule"][rows]):
            states = self.sensors.states[readings["detector"][chosen[0]]]
            self._detectors[rule].score(states.rows, slots, readings, chosen)
            states.touch(slots[chosen])

        blocks = self._candidates(batch, taken, rows, readings)
        return Scored(readings, taken, +Counter(dict(zip(intake.SKIP_CAUSES, skipped.tolist(), strict=True))), blocks)

    def changes(self) -> Changes:
        return self.sensors.changes()

    def _candidates(self, batch: Batch, taken: Array, rows: Array, readings: Array) -> list[Block]:
        """A block for each fleet in the batch. One without candidates still carries the fleet's clock."""
        table = self.sensors.table
        leaving, old_fleets = self.sensors.move(rows)
        forward, shapes = np.zeros(len(rows), bool), np.empty((len(rows), HOURS_IN_WEEK), np.int8)
        signature.follow(table.rows, rows, readings, forward, shapes)
        details = {
            index: Detail(None, shape.tobytes(), self.sensors.attributes(rows[index]))
            for index, shape in zip(np.flatnonzero(forward).tolist(), shapes, strict=False)
        }
        intake.select(table.rows, rows, readings, self._config.settings.context.sample_every, forward)
        if batch.context is not None:
            forwarded = np.flatnonzero(forward)
            rules = table.rows["rule"][rows[forwarded]].tolist()
            for index, rule in zip(forwarded.tolist(), rules, strict=True):
                if covariates := _covariates(batch.context[taken[index]], self._config.rules[rule].covariates):
                    details.setdefault(index, Detail()).covariates = covariates

        # A moved sensor's first reading also goes to its old fleet, so that no incident stays open there.
        entries = np.concatenate([np.arange(len(rows)), leaving])
        forward = np.concatenate([forward, np.ones(len(leaving), bool)])
        blocks = []
        for fleet, members in _groups(np.concatenate([table.rows["fleet"][rows], old_fleets])):
            sent = members[forward[members]]
            sent = sent[np.argsort(entries[sent], kind="stable")]
            chosen = entries[sent]
            candidates = readings.take(chosen)
            candidates["leaving"] = sent >= len(rows)
            blocks.append(
                Block(
                    fleet=self.sensors.fleets.items[fleet],
                    clock=int(readings["time"][entries[members]].max()),
                    rows=pack(candidates),
                    ids=list(map(table.ids.values.__getitem__, rows[chosen].tolist())),
                    details=list(map(details.get, sent.tolist())),
                )
            )
        return blocks


def _covariates(context: Context | None, wanted: list[str] | None) -> dict[str, float]:
    return {
        name: float(number)
        for name, number in (context or {}).items()
        if isinstance(number, int | float) and abs(number) <= LARGEST_VALUE and (wanted is None or name in wanted)
    }


def _groups(codes: Array) -> Iterator[tuple[int, Array]]:
    """Each distinct code, with the indices that have it in rising order."""
    if len(codes) and codes.min() == codes.max():
        yield int(codes[0]), np.arange(len(codes))
    elif len(codes):
        order = np.argsort(codes, kind="stable")
        for indices in np.split(order, np.flatnonzero(np.diff(codes[order])) + 1):
            yield int(codes[indices[0]]), indices
