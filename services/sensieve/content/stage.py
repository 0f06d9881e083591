"""The content stage of one partition: a batch of readings in, scores and candidates out.

`ContentStage._run_steps` has the steps in order.
"""

import numpy as np

from sensieve import detectors
from sensieve.config import Config
from sensieve.content import covariates, fleet_clock, intake, result, selection, signature, silence, summaries
from sensieve.content.detector_runner import DetectorRunner
from sensieve.content.fates import ACCEPTED, FILLED, FUTURE
from sensieve.content.intake import Arrivals, Intake
from sensieve.content.machines import Verdicts
from sensieve.content.outbox import Outbox
from sensieve.content.result import Scored
from sensieve.content.sensors import Lookup, Sensors
from sensieve.core.arrays import Array
from sensieve.core.background import Starter, when_needed
from sensieve.core.limits import LARGEST_VALUE
from sensieve.core.state.fields import Changes, Fields
from sensieve.core.state.table import NO_ROW
from sensieve.core.times import NEVER
from sensieve.protocol.candidates import Block, Detail
from sensieve.protocol.news import EXPIRED, MAINTAINED, MOVED, SILENT
from sensieve.protocol.records import Batch
from sensieve.protocol.signals import MACHINE

NO_CLOCK = NEVER // 2  # for `now`, when every stamp is in the past

Details = dict[int, Detail]  # by a reading's index


class ContentStage:
    """It is pure: the same readings give the same scores and candidates, however they are cut into batches.

    In its methods, `readings` are SCORED rows. For each of them, `rows` has its sensor's row, `places` has its index
    in the batch, and `forward` tells whether it is a candidate.
    """

    def __init__(
        self,
        config: Config,
        fields: Fields | None = None,
        *,
        forwards_first_readings: bool = False,
        start: Starter = when_needed,
    ) -> None:
        """Start from the checkpoint in `fields`, or with no sensors. `start` may run slow fits in the background.

        Set `forwards_first_readings` if sensors may have come from another partition, which then takes them for silent.
        """
        self.sensors = Sensors(config, fields or {}, start)
        self.longest_moment = summaries.longest_moment(config.settings.context)
        self._config = config
        self._forwards_first_readings = forwards_first_readings
        self._runner = DetectorRunner(config, self.sensors)
        longest_delay = max((source.delay for source in config.settings.sources), default=0)
        self._live_within = fleet_clock.LIVE + longest_delay

    def process(self, batch: Batch, trained: Lookup | None = None, now: int = NO_CLOCK) -> Scored:
        """Judge readings that were sent by the wall-clock time `now`.

        `trained` is asked once, before anything changes, for the exported state of the sensors that are new here.
        """
        self.sensors.drop_empty_fleets()
        if not self._config.machines:
            return self._process(batch, trained, now, None)

        # Machines take their channels' readings out of the batch, and put rows in that they have judged themselves.
        joined = self.sensors.join_channels(batch, trained, now)
        scored = self._process(joined.batch, joined.trained, now, joined.verdicts)
        is_machine_row = joined.batch.sensor >= len(batch.ids)
        scored.fates = np.where(is_machine_row | (joined.fates == ACCEPTED), scored.fates, joined.fates)
        for place in np.flatnonzero(is_machine_row).tolist():
            scored.machines[place] = joined.batch.ids[joined.batch.sensor[place]]
        return scored

    def idle(self, now: int) -> list[Block]:
        """Return the news, given that every reading which was sent by `now` has been judged.

        In a live fleet, event time goes on with the wall clock. So its sensors fall silent even if all of them do.
        """
        self.sensors.drop_empty_fleets()
        outbox = Outbox(self.sensors)
        later = fleet_clock.run_on(self.sensors.fleets.clocks, now)
        self._sweep(later, now, outbox)
        self.sensors.fleets.clocks["due"] = later["due"]
        return outbox.blocks()

    def expect(self, sensor_id: str, last: Array, times: Array) -> Array:
        """Return what the sensor's detector would expect at these times, with nothing after its `last` SCORED row."""
        return self._runner.expect(self.sensors.table.row_of[sensor_id], last, times)

    def snapshot(self) -> Changes:
        return self.sensors.snapshot()

    def take_changes(self) -> Changes:
        return self.sensors.take_changes()

    def _process(self, batch: Batch, trained: Lookup | None, now: int, verdicts: Verdicts | None) -> Scored:
        """The steps stop before a sensor that has expired. The sweep forgets that one, and then they go on."""
        outbox = Outbox(self.sensors)
        parts = []
        while True:
            part = self._run_steps(batch, trained, now, outbox, verdicts)
            parts.append(part)
            self._sweep(self.sensors.fleets.clocks, now, outbox)
            if len(part.fates) == len(batch):
                return result.concatenate(parts, outbox.blocks())
            batch = batch[len(part.fates) :]
            trained = None

    def _run_steps(
        self, batch: Batch, trained: Lookup | None, now: int, outbox: Outbox, verdicts: Verdicts | None
    ) -> Scored:
        sensors = self.sensors

        # 1. Find each reading's sensor, and decide whether to accept the reading.
        batch_rows, found = self._accept(batch, trained, now, outbox)
        places = np.flatnonzero((found.fates == ACCEPTED) | (found.fates == FILLED))
        rows = batch_rows[places]
        readings = found.readings
        readings["position"] = batch.position[places]
        forward = found.ends_silence
        cleansing = np.zeros(len(found.fates), bool)
        cleansing[places] = sensors.rules["cleanses"][sensors.table.rows["rule"][rows]]

        # 2. Each sensor's detector scores it. A probe for a missing reading has then done its job.
        self._runner.score(batch, places, rows, readings)
        filled = readings.take(np.flatnonzero(readings["probe"]))
        if len(filled):
            real = np.flatnonzero(~readings["probe"])
            places = places[real]
            rows = rows[real]
            readings = readings.take(real)
            forward = forward[real]
        machine_details = verdicts.apply(sensors.table.rows, rows, readings) if verdicts else {}

        # 3. Follow each sensor's usual week, finish the scores, and select the candidates.
        self._announce_moves(rows, readings, outbox)
        details = self._follow_signatures(rows, readings, forward) | machine_details
        self._select(rows, readings, forward)
        sensors.watch_list.note(sensors.table.rows, sensors.table.ids.values, rows, readings)

        # 4. Hand over the candidates, with a summary of all readings.
        fleets = sensors.table.rows["fleet"][rows]
        outbox.add_summaries(summaries.summarise(readings, fleets, forward))
        self._add_context_covariates(batch, places, rows, readings, forward, details)
        self._add_shared_values(rows, readings, details)
        outbox.add_readings(rows, fleets, readings, forward, details)
        readings["witness"] = False  # which they are depends on the batch, and no result may
        self._note_live_fleets(fleets, now)
        return Scored(readings, found.fates, filled, cleansing)

    def _accept(self, batch: Batch, trained: Lookup | None, now: int, outbox: Outbox) -> tuple[Array, Intake]:
        """Return the sensor's row for each reading that was dealt with, and what became of them."""
        values = self._config.without_sentinels(batch)
        is_usable = np.abs(values) <= LARGEST_VALUE
        rows = self.sensors.rows_for(batch, is_usable, trained)
        found = intake.accept(self.sensors.tables, Arrivals(rows, batch.time, values, batch.record), now)
        rows = rows[: len(found.fates)]
        self.sensors.table.touch(rows[is_usable[: len(rows)] & (rows != NO_ROW)])

        silent = np.flatnonzero(found.silent_at != NEVER)
        if len(silent):
            outbox.add_news(rows[silent], SILENT, found.silent_at[silent], since=found.last_heard[silent])
        muted = np.flatnonzero(found.muted_at != NEVER)
        if len(muted):
            outbox.add_news(rows[muted], MAINTAINED, found.muted_at[muted])

        # A new sensor whose only stamps were refused has no time at which it would ever expire.
        refused = rows[found.fates == FUTURE]
        if len(refused):
            self.sensors.forget(np.unique(refused[self.sensors.table.rows["count"][refused] == 0]))
        return rows, found

    def _announce_moves(self, rows: Array, readings: Array, outbox: Outbox) -> None:
        """Tell a sensor's old fleet when the configuration has put the sensor in another."""
        indices, old_fleets = self.sensors.finish_moves(rows)
        if len(indices):
            times = readings["time"][indices] + self.longest_moment
            outbox.add_news(rows[indices], MOVED, times, fleets=old_fleets)

    def _follow_signatures(self, rows: Array, readings: Array, forward: Array) -> Details:
        """Return the signatures that are due, and forward the readings that take them along."""
        shapes = signature.follow(self.sensors.table.rows, rows, readings)
        if shapes:
            forward[list(shapes)] = True
        return {
            index: Detail(shape=shape, attributes=self.sensors.attributes(rows[index]))
            for index, shape in shapes.items()
        }

    def _select(self, rows: Array, readings: Array, forward: Array) -> None:
        if self._forwards_first_readings:
            forward |= readings["count"] == 1
        sample_every = self._config.settings.context.sample_every
        selection.select(self.sensors.tables, detectors.SEASONAL, rows, readings, sample_every, forward)
        forward &= ~readings["muted"]

    def _add_context_covariates(
        self, batch: Batch, places: Array, rows: Array, readings: Array, forward: Array, details: Details
    ) -> None:
        """Give each candidate the covariates in its own context, unless its detector or its machine has used them."""
        if not batch.context:
            return
        candidates = np.flatnonzero(forward & (readings["signal"] != MACHINE))
        contexts = list(map(batch.context.__getitem__, places[candidates].tolist()))
        if not covariates.has_any_number(contexts):
            return
        rules = self.sensors.table.rows["rule"][rows[candidates]].tolist()
        known: dict[tuple[int, int], dict[str, float]] = {}  # many readings share a context
        for index, rule, context in zip(candidates.tolist(), rules, contexts, strict=True):
            if self.sensors.detectors[rule].covariate:
                continue
            key = id(context), rule
            if key not in known:
                known[key] = covariates.all_in(context, self._config.rules[rule])
            if known[key]:
                details.setdefault(index, Detail()).covariates = known[key]

    def _add_shared_values(self, rows: Array, readings: Array, details: Details) -> None:
        """Give each reading of a sensor that is a covariate of others its own value, under the rule's name for it."""
        for index in np.flatnonzero(readings["shared"]).tolist():
            name = self._config.as_covariate(self.sensors.table.ids[rows[index]])
            details.setdefault(index, Detail()).covariates = {str(name): float(readings["value"][index])}

    def _note_live_fleets(self, fleets: Array, now: int) -> None:
        clocks = self.sensors.fleets.clocks
        heard = np.flatnonzero(np.bincount(fleets))
        is_live = np.abs(fleet_clock.reached(clocks[heard]) - now) <= self._live_within
        clocks["heard"][heard] = np.where(is_live, now, 0)

    def _sweep(self, clocks: Array, now: int, outbox: Outbox) -> None:
        """Report the sensors that have fallen silent by these clocks, and forget those that have expired."""
        if not (clocks["time"] > clocks["due"]).any():
            return
        news = silence.sweep(self.sensors.tables._replace(clocks=clocks), now)
        self.sensors.table.touch(news.rows)

        # The context stage need not hear of the expiry of a sensor that it has never heard of.
        sensors = self.sensors.table.rows
        was_forwarded = (
            sensors["warm"][news.rows] | sensors["silent"][news.rows] | (sensors["follow_up"][news.rows] > 0)
        )
        is_told = (news.events != EXPIRED) | was_forwarded | self._forwards_first_readings
        outbox.add_news(news.rows[is_told], news.events[is_told], news.times[is_told])
        self.sensors.forget(news.rows[news.events == EXPIRED])
