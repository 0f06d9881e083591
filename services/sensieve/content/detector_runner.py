"""Hands readings to their detectors, with what those need besides: local time, a covariate, and probes."""

import numpy as np

from sensieve.config import Config
from sensieve.content import covariates, summaries
from sensieve.content.grouping import groups
from sensieve.content.sensors import Sensors
from sensieve.core.arrays import Array, join_rows
from sensieve.core.times import LATEST, to_local
from sensieve.protocol.moments import PEER_WINDOWS
from sensieve.protocol.records import Batch


class DetectorRunner:
    """In its methods, `readings` are SCORED rows, and `rows` has the row of each one's sensor."""

    def __init__(self, config: Config, sensors: Sensors) -> None:
        self._longest_moment = summaries.longest_moment(config.settings.context)
        self._rules = config.rules
        self._sensors = sensors
        self._detectors = sensors.detectors  # by rule
        self._cleanses = sensors.rules["cleanses"]  # by rule

    def score(self, batch: Batch, places: Array, rows: Array, readings: Array) -> None:
        """Have each reading scored and learned by its detector. They come from these places in the batch."""
        rules = self._sensors.table.rows["rule"][rows]
        self._set_times(rows, readings)
        impossible: list[int] = []
        for rule, chosen in groups(rules):
            detector = self._detectors[rule]
            if detector.covariate and batch.context:
                readings["covariate"][chosen] = self._own_covariates(batch, places[chosen], rule)
            if detector.for_load:
                impossible += self._beyond_limits(readings, chosen, rule)

        # A load beyond a hard limit is certainly wrong, so its detector must not learn it. But it is not stuck.
        readings["frozen"][impossible] = True
        self._detect_and_forecast(rows, rules, readings)
        readings["frozen"][impossible] = False

    def expect(self, row: int, last: Array, times: Array) -> Array:
        """Return what a sensor's detector would expect at these times after its `last` reading. NaN during warm-up."""
        rows = np.full(len(times), row)
        probes = self._as_probes(rows, np.repeat(last, len(times)), times - last["time"])
        if last["warm"].item():
            self._detect(rows, probes)
        return np.asarray(probes["expected"])

    def _set_times(self, rows: Array, readings: Array) -> None:
        """Set each reading's local time and its moment."""
        for zone, chosen in groups(self._sensors.table.rows["zone"][rows]):
            readings["local"][chosen] = to_local(readings["time"][chosen], self._sensors.zones[zone])
        summaries.set_moments(readings, PEER_WINDOWS, self._longest_moment)

    def _own_covariates(self, batch: Batch, places: Array, rule_number: int) -> list[float]:
        """Return the covariate that this rule's detector takes itself, for the readings at these places."""
        rule = self._rules[rule_number]
        name = self._detectors[rule_number].covariate
        if rule.covariates is not None:
            name = next(iter(rule.covariates), "")
        return [covariates.one_in(batch.context_at(place), name, rule) for place in places.tolist()]

    def _beyond_limits(self, readings: Array, chosen: Array, rule_number: int) -> list[int]:
        """Return those of the chosen indices whose values are beyond the rule's limits, and not frozen already."""
        rule = self._rules[rule_number]
        values = readings["value"][chosen]
        is_beyond = (values < rule.min) | (values > rule.max)
        return list(chosen[is_beyond & ~readings["frozen"][chosen]].tolist())

    def _detect_and_forecast(self, rows: Array, rules: Array, readings: Array) -> None:
        """Where a rule cleanses, each reading is followed by a probe for the next one, which gives its `forecast`."""
        asking = np.flatnonzero(self._cleanses[rules] & readings["warm"]) if self._cleanses.any() else ()
        if not len(asking):
            self._detect(rows, readings)
            return
        probes = self._as_probes(rows[asking], readings.take(asking), readings["cadence"][asking])
        order = np.argsort(np.concatenate([np.arange(len(rows)), asking]), kind="stable")
        merged = join_rows([readings, probes]).take(order)
        self._detect(np.concatenate([rows, rows[asking]])[order], merged)

        is_added = order >= len(rows)
        readings[:] = merged.take(np.flatnonzero(~is_added))
        readings["forecast"][asking] = merged["expected"][is_added]

    def _as_probes(self, rows: Array, copies: Array, gaps: Array) -> Array:
        """Turn these copies of readings into probes that are so much later."""
        copies["time"] = np.minimum(copies["time"] + gaps.astype(np.int64), LATEST)
        copies["gap"] = gaps + np.where(copies["probe"], copies["gap"], 0.0)  # since the last real reading
        copies["probe"] = True
        copies["afresh"] = False
        copies["covariate"] = np.nan
        self._set_times(rows, copies)
        return copies

    def _detect(self, rows: Array, readings: Array) -> None:
        sensors = self._sensors.table.rows
        slots = sensors["slot"][rows]
        for rule, chosen in groups(sensors["rule"][rows]):
            detector = self._detectors[rule]
            states = self._sensors.states.table_of_rule(rule)
            if self._cleanses[rule]:  # a detector is not probed during its warm-up
                chosen = chosen[readings["warm"][chosen] | ~readings["probe"][chosen]]

            first_run, *later_runs = _split_at_restarts(readings, chosen)
            detector.score(states.rows, slots, readings, first_run)
            for run in later_runs:
                states.rows[slots[run[0]]] = np.zeros((), states.rows.dtype)
                detector.score(states.rows, slots, readings, run)
            states.touch(slots[chosen])


def _split_at_restarts(readings: Array, chosen: Array) -> list[Array]:
    """Split the chosen indices before each reading with which a known sensor starts afresh.

    That happens in mid-batch when a sensor turns out to be a meter, or after a maintenance window.
    """
    afresh = np.flatnonzero(readings["afresh"][chosen])
    restarts = afresh[readings["count"][chosen[afresh]] > 1]
    return np.split(chosen, restarts) if len(restarts) else [chosen]
