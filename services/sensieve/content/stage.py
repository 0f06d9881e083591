"""The content stage of one partition: a batch of readings in, scores and candidates out."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from sensieve import detectors
from sensieve.config import Config
from sensieve.config.settings import Rule
from sensieve.content import health, intake, rules, signature, summaries
from sensieve.content.detector_runner import DetectorRunner
from sensieve.content.fates import ACCEPTED, CHANNEL, FILLED, FUTURE, MISSING, SKIP_CAUSES
from sensieve.content.machines import Verdicts
from sensieve.content.outbox import Outbox
from sensieve.content.sensors import Lookup, Sensors
from sensieve.core.arrays import Array, join_rows
from sensieve.core.background import Starter, when_needed
from sensieve.core.limits import LARGEST_VALUE
from sensieve.core.state.fields import Changes, Fields
from sensieve.core.times import HOURS_IN_WEEK, NEVER
from sensieve.protocol.candidates import Block, Detail
from sensieve.protocol.news import EXPIRED, MAINTAINED, MOVED, SILENT
from sensieve.protocol.records import Batch, Context
from sensieve.protocol.scored import SCORED
from sensieve.protocol.signals import MACHINE

NO_CLOCK = NEVER // 2  # for `now`, when every stamp is in the past


@dataclass
class Scored:
    readings: Array  # a SCORED row for each accepted reading
    fates: Array  # for each reading of the batch: ACCEPTED, or why not
    filled: Array  # a probe for each missing reading whose rule cleanses
    cleansing: Array  # for each reading of the batch: whether it is accepted or filled, and its rule cleanses
    blocks: list[Block] = field(default_factory=list)
    machines: dict[int, str] = field(default_factory=dict)  # whose row stands at each such place of the batch

    @property
    def taken(self) -> Array:
        return np.flatnonzero(self.fates == ACCEPTED)

    @property
    def accepted(self) -> int:
        """A machine's row stands in the place of one of its channels' readings."""
        return len(self.readings) + int(np.count_nonzero(self.fates == CHANNEL))

    @property
    def skipped(self) -> Counter[str]:
        if not self.fates.any():
            return Counter()
        fates = np.where(self.fates == FILLED, MISSING, self.fates)
        return +Counter(dict(zip(SKIP_CAUSES, np.bincount(fates).tolist()[1:], strict=False)))

    def with_filled(self) -> tuple[Array, Array]:
        """The accepted and the filled readings in their order, and their places in the batch."""
        if not len(self.filled):
            return self.readings, self.taken
        places = np.concatenate([self.taken, np.flatnonzero(self.fates == FILLED)])
        return join_rows([self.readings, self.filled]).take(np.argsort(places)), np.sort(places)

    @property
    def flags(self) -> int:
        return int(np.count_nonzero(self.readings["score"] >= 1))


class ContentStage:
    """Pure: the same readings give the same scores and candidates, however they are cut into batches."""

    def __init__(
        self, config: Config, fields: Fields | None = None, *, greets: bool = False, start: Starter = when_needed
    ) -> None:
        """With `greets`, each sensor's first reading is forwarded, in case another partition takes it for silent.

        `start` may run slow fits in the background.
        """
        self._greets = greets
        self._config = config
        self._live = health.LIVE + max((source.delay for source in config.settings.sources), default=0)
        self.sensors = Sensors(config, fields or {}, start)
        self._detectors = self.sensors.detectors
        self._rules = rules.as_rows(config.rules, self._detectors)
        self._scorer = DetectorRunner(config, self._detectors, self.sensors)
        self.longest_moment = self._scorer.longest_moment

    def process(self, batch: Batch, trained: Lookup | None = None, now: int = NO_CLOCK) -> Scored:
        """Judge readings that were sent by the wall-clock time `now`.

        `trained` is asked, once a batch, for the exported state of any sensors that are new here.
        """
        self.sensors.drop_empty_fleets()
        if not self._config.machines:
            return self._process(batch, trained, now, None)
        joined, fates, verdicts, trained = self.sensors.join_channels(batch, trained, now)
        scored = self._process(joined, trained, now, verdicts)
        rows = joined.sensor >= len(batch.ids)
        scored.fates = np.where(rows | (fates == ACCEPTED), scored.fates, fates)
        scored.machines = {place: joined.ids[joined.sensor[place]] for place in np.flatnonzero(rows).tolist()}
        return scored

    def _process(self, batch: Batch, trained: Lookup | None, now: int, verdicts: Verdicts | None) -> Scored:
        outbox = Outbox(self.sensors)
        parts = []
        while True:
            parts.append(self._run(batch, trained, now, outbox, verdicts))
            self._sweep(self.sensors.clocks, now, outbox)
            if len(parts[-1].fates) == len(batch):
                break
            batch = batch[len(parts[-1].fates) :]
            trained = None
        readings = join_rows([part.readings for part in parts])
        filled = join_rows([part.filled for part in parts])
        fates = np.concatenate([p.fates for p in parts])
        cleansing = np.concatenate([p.cleansing for p in parts])
        return Scored(readings, fates, filled, cleansing, outbox.blocks())

    def idle(self, now: int) -> list[Block]:
        """Every reading sent by `now` has been judged. In a live fleet, event time goes on with the wall clock."""
        self.sensors.drop_empty_fleets()
        clocks = health.run_on(self.sensors.clocks, now)
        outbox = Outbox(self.sensors)
        self._sweep(clocks, now, outbox)
        self.sensors.clocks["due"] = clocks["due"]
        return outbox.blocks()

    def expect(self, sensor_id: str, last: Array, times: Array) -> Array:
        """What the sensor's detector would expect at these times, with nothing after its `last` SCORED row."""
        return self._scorer.expect(self.sensors.table.row_of[sensor_id], last, times)

    def snapshot(self) -> Changes:
        return self.sensors.snapshot()

    def take_changes(self) -> Changes:
        return self.sensors.take_changes()

    def _run(self, batch: Batch, trained: Lookup | None, now: int, outbox: Outbox, verdicts: Verdicts | None) -> Scored:
        """As much of the batch as comes before a sensor that has expired."""
        sensors = self.sensors
        values = self._config.without_sentinels(batch)
        usable = np.abs(values) <= LARGEST_VALUE
        rows = sensors.rows_for(batch, usable, trained)
        table = sensors.table.rows
        readings = np.zeros(len(batch), SCORED)
        forward = np.zeros(len(batch), bool)
        fates = np.zeros(len(batch), np.uint8)
        silences = np.full((len(batch), 3), NEVER)
        columns = rows, batch.time, values, batch.record
        end = intake.accept(
            table,
            sensors.agenda,
            self._rules,
            sensors.windows.rows,
            sensors.clocks,
            now,
            *columns,
            readings,
            fates,
            silences,
            forward,
        )
        sensors.table.touch(rows[:end][usable[:end] & (rows[:end] >= 0)])
        ended = np.flatnonzero(silences[:, 1] != NEVER)
        outbox.add_news(rows[ended], SILENT, silences[ended, 1], since=silences[ended, 0])
        muted = np.flatnonzero(silences[:, 2] != NEVER)
        outbox.add_news(rows[muted], MAINTAINED, silences[muted, 2])

        if len(strays := rows[fates == FUTURE]):
            sensors.forget(np.unique(strays[table["count"][strays] == 0]))

        taken = np.flatnonzero((fates[:end] == ACCEPTED) | (fates[:end] == FILLED))
        cleansing = np.zeros(end, bool)
        rows = rows[taken]
        readings = readings[: len(taken)]
        forward = forward[: len(taken)]
        readings["position"] = batch.position[taken]
        cleansing[taken] = self._rules["cleanses"][table["rule"][rows]]
        self._scorer.score(batch, taken, rows, readings)
        filled = readings.take(np.flatnonzero(readings["probe"]))
        if len(filled):
            real = np.flatnonzero(~readings["probe"])
            taken = taken[real]
            rows = rows[real]
            readings = readings.take(real)
            forward = forward[real]
        moved, old_fleets = sensors.move(rows)
        outbox.add_news(rows[moved], MOVED, readings["time"][moved] + self.longest_moment, fleets=old_fleets)
        named = verdicts.apply(table, rows, readings) if verdicts else {}
        details = self._select(rows, readings, forward) | named
        forward &= ~readings["muted"]
        sensors.watch_list.note(table, sensors.table.ids.values, rows, readings)
        fleets = table["fleet"][rows]
        outbox.add_summaries(*summaries.summarise(readings, fleets, forward))
        self._add_covariates(batch, taken, rows, readings, forward, details)
        outbox.add_readings(rows, fleets, readings, forward, details)
        readings["witness"] = False  # which they are depends on the batch

        heard = np.flatnonzero(np.bincount(fleets))
        live = np.abs(health.reached(sensors.clocks[heard]) - now) <= self._live
        sensors.clocks["heard"][heard] = np.where(live, now, 0)
        return Scored(readings, fates[:end], filled, cleansing)

    def _select(self, rows: Array, readings: Array, forward: Array) -> dict[int, Detail]:
        """Mark the candidates in `forward`, and return the details of those that have any."""
        table = self.sensors.table.rows
        signed = np.zeros(len(rows), bool)
        shapes = np.empty((len(rows), HOURS_IN_WEEK), np.int8)
        signature.follow(table, rows, readings, signed, shapes)
        details = {
            index: Detail(None, shape.tobytes(), self.sensors.attributes(rows[index]))
            for index, shape in zip(np.flatnonzero(signed).tolist(), shapes, strict=False)
        }
        forward |= signed
        if self._greets:
            forward |= readings["count"] == 1
        sample_every = self._config.settings.context.sample_every
        intake.select(table, self._rules, detectors.SEASONAL, rows, readings, sample_every, forward)
        return details

    def _add_covariates(
        self, batch: Batch, taken: Array, rows: Array, readings: Array, forward: Array, details: dict[int, Detail]
    ) -> None:
        forwarded = np.flatnonzero(forward)
        contexts = list(map(batch.context.__getitem__, taken[forwarded].tolist())) if batch.context else []
        if _any_number(contexts):
            found: dict[tuple[int, int], dict[str, float]] = {}
            rules = self.sensors.table.rows["rule"][rows[forwarded]].tolist()
            machines = (readings["signal"][forwarded] == MACHINE).tolist()  # whose model is all that they need
            for index, rule, context, machine in zip(forwarded.tolist(), rules, contexts, machines, strict=True):
                if (covariates := found.get(key := (id(context), rule))) is None:
                    own = self._detectors[rule].covariate
                    covariates = found[key] = {} if own else _covariates(context, self._config.rules[rule])
                if covariates and not machine:
                    details.setdefault(index, Detail()).covariates = covariates
        for index in np.flatnonzero(readings["shared"]).tolist():
            name = self._config.as_covariate(self.sensors.table.ids[rows[index]])
            details.setdefault(index, Detail()).covariates = {str(name): float(readings["value"][index])}

    def _sweep(self, clocks: Array, now: int, outbox: Outbox) -> None:
        """Report the sensors that have fallen silent, and forget those that have expired."""
        if not (clocks["time"] > clocks["due"]).any():
            return
        table = self.sensors.table
        rows, events, times = (np.empty(health.MOST_EVENTS * len(table.rows), np.int64) for _ in range(3))
        found = health.sweep(
            table.rows, self.sensors.agenda, self._rules, self.sensors.windows.rows, clocks, now, rows, events, times
        )
        rows = rows[:found]
        events = events[:found]
        times = times[:found]
        table.touch(rows)
        known = (events != EXPIRED) | table.rows["warm"][rows] | table.rows["silent"][rows]  # to the context stage
        known |= (table.rows["follow_up"][rows] > 0) | self._greets
        outbox.add_news(rows[known], events[known], times[known])
        self.sensors.forget(rows[events == EXPIRED])


def _any_number(contexts: list[Context | None]) -> bool:
    distinct = dict(zip(map(id, contexts), contexts, strict=True))  # many readings share one
    return any(isinstance(value, int | float) for each in distinct.values() if each for value in each.values())


def _covariates(context: Context | None, rule: Rule) -> dict[str, float]:
    return {
        name: float(number)
        for name, number in (context or {}).items()
        if isinstance(number, int | float) and abs(number) <= LARGEST_VALUE and number not in (rule.missing or ())
        if rule.covariates is None or name in rule.covariates
    }
