"""Hands readings to their detectors, with what those need besides: local time, a covariate, and probes."""

from collections.abc import Sequence

import numpy as np

from sensieve.config import Config
from sensieve.content import summaries
from sensieve.content.grouping import groups
from sensieve.content.sensors import Sensors
from sensieve.core.arrays import Array, join_rows
from sensieve.core.limits import LARGEST_VALUE
from sensieve.core.times import LATEST, to_local
from sensieve.detectors.base import BatchDetector
from sensieve.protocol.moments import PEER_WINDOWS
from sensieve.protocol.records import Batch


class DetectorRunner:
    def __init__(self, config: Config, detectors: Sequence[BatchDetector], sensors: Sensors) -> None:
        self.longest_moment = summaries.longest_moment(config.settings.context)
        self._rules = config.rules
        self._detectors = detectors
        self._sensors = sensors
        self._cleanses = np.array([detector.cleanses for detector in detectors])

    def score(self, batch: Batch, taken: Array, rows: Array, readings: Array) -> None:
        """`readings` come from these places in the batch, and belong to the sensors in these rows."""
        rules = self._sensors.table.rows["rule"][rows]
        self._set_clocks(rows, readings)
        withheld = []
        for number, chosen in groups(rules):
            rule = self._rules[number]
            detector = self._detectors[number]
            if detector.covariate and batch.context:
                readings["covariate"][chosen] = self._covariates(batch, taken[chosen], number)
            if detector.for_load:  # a load beyond a hard limit is certainly wrong, and is withheld as a stuck one is
                values = readings["value"][chosen]
                withheld += chosen[((values < rule.min) | (values > rule.max)) & ~readings["frozen"][chosen]].tolist()
        readings["frozen"][withheld] = True
        self._detect_with_probes(rows, rules, readings)
        readings["frozen"][withheld] = False

    def expect(self, row: int, last: Array, times: Array) -> Array:
        """NaN during warm-up."""
        rows = np.full(len(times), row)
        probes = self._as_probes(rows, np.repeat(last, len(times)), times - last["time"])
        if last["warm"][0]:
            self._detect(rows, probes)
        return np.asarray(probes["expected"])

    def _detect_with_probes(self, rows: Array, rules: Array, readings: Array) -> None:
        if not self._cleanses.any() or not len(askers := np.flatnonzero(self._cleanses[rules] & readings["warm"])):
            self._detect(rows, readings)
            return
        order = np.argsort(np.concatenate([np.arange(len(rows)), askers]), kind="stable")
        probes = self._as_probes(rows[askers], readings.take(askers), readings["cadence"][askers])
        merged = join_rows([readings, probes]).take(order)
        self._detect(np.concatenate([rows, rows[askers]])[order], merged)
        readings[:] = merged.take(np.flatnonzero(order < len(rows)))
        readings["forecast"][askers] = merged["expected"][order >= len(rows)]

    def _set_clocks(self, rows: Array, readings: Array) -> None:
        for zone, chosen in groups(self._sensors.table.rows["zone"][rows]):
            readings["local"][chosen] = to_local(readings["time"][chosen], self._sensors.zones.items[zone])
        summaries.set_moments(readings, PEER_WINDOWS, self.longest_moment)

    def _covariates(self, batch: Batch, indices: Array, number: int) -> list[float]:
        rule = self._rules[number]
        name = self._detectors[number].covariate if rule.covariates is None else next(iter(rule.covariates), "")
        found = ((batch.context_at(index) or {}).get(name) for index in indices.tolist())
        return [
            x if isinstance(x, int | float) and abs(x) <= LARGEST_VALUE and x not in (rule.missing or ()) else np.nan
            for x in found
        ]

    def _as_probes(self, rows: Array, probes: Array, gaps: Array) -> Array:
        """Turn these copies of readings into questions about those so much later."""
        probes["time"] = np.minimum(probes["time"] + gaps.astype(np.int64), LATEST)
        probes["gap"] = gaps + np.where(probes["probe"], probes["gap"], 0.0)  # since the last real one
        probes["probe"] = True
        probes["afresh"] = False
        probes["covariate"] = np.nan
        self._set_clocks(rows, probes)
        return probes

    def _detect(self, rows: Array, readings: Array) -> None:
        table = self._sensors.table.rows
        slots = table["slot"][rows]
        for rule, chosen in groups(table["rule"][rows]):
            states = self._sensors.states[readings["detector"][chosen[0]]]
            if self._cleanses[rule]:
                chosen = chosen[readings["warm"][chosen] | ~readings["probe"][chosen]]
            # A sensor that turns out to be a meter starts afresh in mid-batch, after its earlier readings.
            afresh = np.flatnonzero(readings["afresh"][chosen])
            again = afresh[readings["count"][chosen[afresh]] > 1]
            for number, run in enumerate(np.split(chosen, again) if len(again) else [chosen]):
                if number:
                    states.rows[slots[run[:1]]] = np.zeros(1, states.rows.dtype)
                self._detectors[rule].score(states.rows, slots, readings, run)
            states.touch(slots[chosen])
