"""Both stages in one process, with no servers: an exact rehearsal of the workers."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain, pairwise

import numpy as np

from sensieve import detectors
from sensieve.config import Config
from sensieve.content.stage import ContentStage
from sensieve.context.fleet import Outcome
from sensieve.context.profiles import clustering
from sensieve.context.stage import ContextStage
from sensieve.core.arrays import Array, join_rows
from sensieve.core.state.fields import Fields
from sensieve.core.times import HOUR, NEVER
from sensieve.detectors import machines
from sensieve.formats.streams import own_json_fast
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


class InProcessEngine:
    def __init__(self, config: Config, content: Fields | None = None, context: Fields | None = None) -> None:
        self.content = ContentStage(config, content)
        self.context = ContextStage(config, context)
        self.counts: Counter[str] = Counter()
        self.skipped: Counter[str] = Counter()
        self._held, self._labels = np.zeros(0, SCORED), np.zeros(0, np.intp)  # whose verdicts may still change

    @property
    def holding(self) -> bool:
        return len(self._held) > 0

    def run(self, readings: Batch, batch_size: int = BATCH_READINGS) -> Iterator[Step]:
        """Judge readings in time order. Each is labelled with its index into `ids`, which gains machines."""
        return self.stream([readings], batch_size)

    def stream(self, parts: Iterable[Batch], batch_size: int = BATCH_READINGS) -> Iterator[Step]:
        """The same, for consecutive parts that share their `ids`."""
        cuts = ((part, slice(start, start + batch_size)) for part in parts for start in range(0, len(part), batch_size))
        for current, following in pairwise(chain(cuts, [None])):
            assert current is not None
            readings, cut = current
            horizon = int(following[0].time[following[1].start]) if following else NEVER
            yield self.step(readings[cut], readings.sensor[cut], horizon, partial(_index_in, readings.ids))

    def step(self, batch: Batch, labels: Array, horizon: int, label_of: Callable[[str], object] = str) -> Step:
        """Take in a batch, after which no reading earlier than `horizon` is to come. `label_of` is for machines."""
        scored = self.content.process(batch, now=wall_clock())
        if scored.machines:
            labels = labels.copy()
            known = {name: label_of(name) for name in dict.fromkeys(scored.machines.values())}
            labels[list(scored.machines)] = [known[name] for name in scored.machines.values()]
        rows, places = scored.with_filled()
        self._held = join_rows([self._held, rows])
        self._labels = np.concatenate([self._labels, labels[places]])
        self.skipped += scored.skipped
        self.counts.update(readings=scored.accepted, flags=scored.flags)
        return self.advance(horizon, self.context.process(scored.blocks))

    def advance(self, horizon: int, outcome: Outcome | None = None) -> Step:
        outcome = outcome or Outcome()
        held = self._held
        self.context.advance(horizon, outcome)
        for verdicts in outcome.verdicts:
            held[np.searchsorted(held["position"], verdicts["position"])] = verdicts
        alerts = [alert for _, alert in sorted(outcome.alerts, key=lambda pair: (pair[0], pair[1].sensor_id or ""))]
        self.counts.update(
            confirmed=outcome.confirmed,
            cleared=outcome.cleared,
            raised=outcome.raised,
            incidents=sum(alert.status == "firing" for alert in alerts),
        )
        final = int(np.argmax(np.append(held["due"] >= horizon, True)))
        done = real = held[:final], self._labels[:final]
        if done[0]["probe"].any():
            real = done[0][~done[0]["probe"]], done[1][~done[0]["probe"]]
        self._held = held[final:]
        self._labels = self._labels[final:]
        return Step(*real, alerts, done)


def _index_in(ids: list[str], name: str) -> int:
    if name not in ids:
        ids.append(name)
    return ids.index(name)


def compile_kernels(names: Iterable[str] = (*detectors.NAMES, "machine:auto")) -> None:
    """Run a few readings through these detectors, so that a worker does not compile while it owns partitions."""
    count = 200
    steps = np.arange(count)
    readings = Batch(["a"], np.zeros(count, np.intp), steps * HOUR, np.sin(steps), steps)
    plain_and_nested = [b'{"sensor_id":"a","timestamp":"","value":0}', b"[" * 200]
    own_json_fast.Decoder(Config())(Records("", 0, [0, 1], plain_and_nested, lambda _: None, int))
    clustering.find_centres(np.eye(8), None)
    for detector in names:
        if detector.startswith("machine:"):
            machines.compile_kernels()
        else:
            list(InProcessEngine(Config(detector=detector)).run(readings))
