"""Both stages in one process, with no servers: an exact rehearsal of the workers."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from sensieve import detectors
from sensieve.alerts.incidents import TimedAlert
from sensieve.config import Config
from sensieve.content.stage import ContentStage
from sensieve.context.fleet import Outcome
from sensieve.context.profiles import clustering
from sensieve.context.stage import ContextStage
from sensieve.core.arrays import Array, join_rows
from sensieve.core.state.fields import Fields
from sensieve.core.times import HOUR, NEVER
from sensieve.detectors import machines
from sensieve.formats.streams.decoders import decoder_for
from sensieve.protocol.records import Alert, Batch, Records
from sensieve.protocol.scored import SCORED
from sensieve.runtime.clock import wall_clock

BATCH_READINGS = 50_000


@dataclass(frozen=True)
class Step:
    """Readings whose scores are final, and the alerts that they caused."""

    readings: Array  # SCORED
    sensor: Array  # for each, the label that came with it
    alerts: list[Alert]
    with_filled: tuple[Array, Array]  # the same two, with the missing readings that were cleansed in their places


class _Cut(NamedTuple):
    """One batch's worth of a longer run of readings."""

    readings: Batch
    part: slice


class InProcessEngine:
    """Passes the content stage's blocks straight to the context stage.

    A reading's score is final only once its moment is over, since its peers may still be to come. So the caller gives
    a *horizon* with each batch: an event time before which no more readings will come.
    """

    def __init__(self, config: Config, content: Fields | None = None, context: Fields | None = None) -> None:
        """Start from these snapshots of the two stages, or afresh."""
        self.content = ContentStage(config, content)
        self.context = ContextStage(config, context)
        self.counts: Counter[str] = Counter()  # of readings, flags, verdicts and incidents
        self.skipped: Counter[str] = Counter()
        self._pending = np.zeros(0, SCORED)  # the readings whose scores may still change
        self._pending_labels: Array = np.zeros(0, np.intp)

    @property
    def has_pending(self) -> bool:
        """Whether some readings wait for the end of their moment."""
        return len(self._pending) > 0

    def run(self, readings: Batch, batch_size: int = BATCH_READINGS) -> Iterator[Step]:
        """Judge readings that are in time order. Each is labelled with its index into `ids`, which gains machines."""
        return self.stream([readings], batch_size)

    def stream(self, parts: Iterable[Batch], batch_size: int = BATCH_READINGS) -> Iterator[Step]:
        """Like `run`, for consecutive parts that share their `ids`."""
        for cut, following in pairwise(chain(_cuts(parts, batch_size), [None])):
            assert cut is not None
            horizon = int(following.readings.time[following.part.start]) if following else NEVER
            labels = cut.readings.sensor[cut.part]
            yield self.step(cut.readings[cut.part], labels, horizon, partial(_index_in, cut.readings.ids))

    def step(self, batch: Batch, labels: Array, horizon: int, label_of: Callable[[str], object] = str) -> Step:
        """Take in one batch, with a label for each reading. `label_of` gives the label for a machine's name."""
        scored = self.content.process(batch, now=wall_clock())
        if scored.machines:
            by_name = {name: label_of(name) for name in dict.fromkeys(scored.machines.values())}
            labels = labels.copy()
            labels[list(scored.machines)] = [by_name[name] for name in scored.machines.values()]
        readings, places = scored.with_filled()
        self._pending = join_rows([self._pending, readings])
        self._pending_labels = np.concatenate([self._pending_labels, labels[places]])
        self.skipped += scored.skipped
        self.counts.update(readings=scored.accepted, flags=scored.flags)
        return self.advance(horizon, self.context.process(scored.blocks))

    def advance(self, horizon: int, outcome: Outcome | None = None) -> Step:
        """Judge all that waits from before the horizon. `outcome` is what the context stage has decided already."""
        outcome = outcome or Outcome()
        self.context.advance(horizon, outcome)
        for verdicts in outcome.verdicts:
            self._pending[np.searchsorted(self._pending["position"], verdicts["position"])] = verdicts
        alerts = [timed.alert for timed in sorted(outcome.alerts, key=_by_time_and_sensor)]
        self.counts.update(
            confirmed=outcome.confirmed,
            cleared=outcome.cleared,
            raised=outcome.raised,
            incidents=len([alert for alert in alerts if alert.status == "firing"]),
        )

        readings, labels = self._take_final(horizon)
        if not readings["probe"].any():
            return Step(readings, labels, alerts, with_filled=(readings, labels))
        is_real = ~readings["probe"]
        return Step(readings[is_real], labels[is_real], alerts, with_filled=(readings, labels))

    def _take_final(self, horizon: int) -> tuple[Array, Array]:
        """Remove and return the pending readings and labels, up to the first whose moment is not over."""
        is_open = self._pending["due"] >= horizon
        count = int(is_open.argmax()) if is_open.any() else len(is_open)
        final = self._pending[:count], self._pending_labels[:count]
        self._pending = self._pending[count:]
        self._pending_labels = self._pending_labels[count:]
        return final


def compile_kernels(names: Iterable[str] = (*detectors.NAMES, "machine:auto")) -> None:
    """Run a few readings through these detectors, so that a worker does not compile while it owns partitions."""
    plain = b'{"sensor_id":"a","timestamp":"","value":0}'
    deeply_nested = b"[" * 200
    decode = decoder_for(None, Config())
    decode(Records("", 0, offsets=[0, 1], values=[plain, deeply_nested], key=lambda _: None, sent=int))
    clustering.find_centres(np.eye(8), None)

    steps = np.arange(200)
    readings = Batch(
        ["a"], sensor=np.zeros(len(steps), np.intp), time=steps * HOUR, value=np.sin(steps), position=steps
    )
    for detector in names:
        if detector.startswith("machine:"):
            machines.compile_kernels()
        else:
            list(InProcessEngine(Config(detector=detector)).run(readings))


def _cuts(parts: Iterable[Batch], batch_size: int) -> Iterator[_Cut]:
    for readings in parts:
        for start in range(0, len(readings), batch_size):
            yield _Cut(readings, slice(start, start + batch_size))


def _by_time_and_sensor(timed: TimedAlert) -> tuple[int, str]:
    return timed.time, timed.alert.sensor_id or ""


def _index_in(ids: list[str], name: str) -> int:
    if name not in ids:
        ids.append(name)
    return ids.index(name)
