"""One machine: when it learns, when its model is replaced, and the verdict on each of its rows.

A fit begins at one row and takes effect at a later one, both fixed by the rows alone. So it can run in the background,
and a replay gives the same scores however long it takes.
"""

import math
import zlib
from collections.abc import Callable
from functools import partial

import numpy as np
from msgspec import Struct, field, msgpack

from sensieve.config.settings import MachineRule
from sensieve.content.machines.alignment import Alignment
from sensieve.content.machines.samples import Samples, widened
from sensieve.content.maintenance import NOT_LEARNED, mode_at, relearning
from sensieve.core.arrays import Array
from sensieve.core.background import Starter
from sensieve.core.state.fields import Changes, Fields
from sensieve.core.state.packing import Plain, from_plain, to_plain
from sensieve.core.times import NEVER, parse_duration
from sensieve.detectors.machines import model_for
from sensieve.detectors.machines.base import WINDOW, Arrays, Model, Relations, Tuning
from sensieve.detectors.machines.fitting import Fitted, fit
from sensieve.protocol.candidates import Detail
from sensieve.protocol.news import SHIFTED
from sensieve.protocol.scored import LARGEST_SCORE, SCORED
from sensieve.protocol.signals import MACHINE

Fit = Callable[[], Fitted | None]

HEALTH_ROWS = 48  # the span of the paper's moving average
WORST_HEALTH = 10.0  # that one row can add, so that a glitch is soon forgotten
LEAD_SHARE, LEAD_ROWS = 0.1, (30, 600)  # of the rows so far: how long a slow fit has before it is needed
FEWEST_TRAINED = 100  # rows
SETTLING_ROWS = WINDOW  # after a stop
SHORTEST_LASTING = 1000  # rows
NAMED_SHARE, MOST_NAMED = 0.25, 3  # a channel is named if it contributes this share of what the first does


class _Progress(Struct):
    rows: int = 0  # while running, since it began to learn
    began: int = 0
    warm: bool = False
    fitted_rows: int = 0  # and the time, when the latest fit began
    fitted_time: int = 0
    takes_effect: int = 0  # at this count of rows, while a fit is under way
    health: float = math.nan
    healthy_rows: int = 0  # and the time, when it was last healthy
    healthy_time: int = 0
    stopped: bool = False
    settling: int = 0
    relearned: int = 0  # the end of the latest maintenance window after which it has
    time: int = -NEVER


class _Head(Struct):
    alignment: Alignment = field(default_factory=Alignment)
    progress: _Progress = field(default_factory=_Progress)
    memory: dict[str, Plain] = field(default_factory=dict)
    recent: dict[str, Plain] = field(default_factory=dict)


class Machine:
    def __init__(self, name: str, rule: MachineRule, fields: Fields, start: Starter) -> None:
        self.name, self.rule, self._kind, self._start = name, rule, model_for(rule), start
        head = msgpack.decode(fields["head"], type=_Head) if "head" in fields else _Head()
        self.alignment = head.alignment
        self.progress = head.progress
        self.channels = {channel.name: channel for channel in self.alignment.channels}
        self._memory: Arrays = from_plain(head.memory)
        self._recent = from_plain(head.recent).get("rows", np.zeros((0, 0)))  # with gaps filled from the row before
        self._samples = Samples(fields)
        self._refit = NEVER if rule.refit == "never" else parse_duration(rule.refit)
        self.fitted: Fitted | None = None
        self._model: Model | None = None
        self._relations: Relations | None = None
        self._pending: Fit | None = None
        stored = msgpack.decode(fields["model"], type=Fitted) if "model" in fields else None
        self._use(stored if stored and stored.detector == self._kind.name else None)
        self._model_changed = bool(stored and not self.fitted)
        if self._model_changed:  # its detector has changed
            self.progress.warm = False
            self.progress.takes_effect = 0
            self.progress.fitted_rows = 0

    def judge(self, times: list[int], rows: list[list[float]], windows: Array) -> tuple[Array, dict[int, Detail]]:
        """A SCORED row for each, and the channels to name for those that are flagged."""
        verdicts = np.zeros(len(times), SCORED)
        details = dict[int, Detail]()
        for name in "value", "expected", "lower", "upper", "score", "health":
            verdicts[name] = np.nan
        verdicts["signal"] = MACHINE
        verdicts["time"] = times
        held = [False] * len(times)
        relearn = [0] * len(times)
        seen = max(self.progress.relearned, self.progress.began)
        for index, time in enumerate(times if len(windows) else ()):
            held[index] = mode_at(windows.view(np.recarray), 0, len(windows), time) == NOT_LEARNED
            relearn[index] = int(relearning(windows.view(np.recarray), 0, len(windows), seen, time))
        kinds = [(self._running(row, held=h), len(row), end) for row, h, end in zip(rows, held, relearn, strict=True)]
        start = 0
        expiry = parse_duration(self.rule.expire_after)
        while start < len(times):
            (running, width, repaired), stop = kinds[start], start + 1
            if times[start] - self.progress.time > expiry or repaired > self.progress.relearned:
                self.progress.relearned = max(repaired, self.progress.relearned)
                self._begin_again()
            if running:
                self._before_row(times[start], width, verdicts[start:stop])
            last_row, last_time = self._next_event() if running else (NEVER, NEVER)
            end = min(len(times), start + last_row - self.progress.rows)
            while stop < end and kinds[stop] == kinds[start] and times[stop] < min(last_time, times[stop - 1] + expiry):
                stop += 1
            if running:
                found = self._run(verdicts[start:stop], np.array(rows[start:stop]))
                details |= {start + index: detail for index, detail in found.items()}
            else:
                self._rest(verdicts[start:stop])
            start = stop
            self.progress.time = times[stop - 1]
        return verdicts, details

    def fit_now(self) -> None:
        """On all that it has seen, whether or not the warm-up is over."""
        if self.progress.warm or self.progress.rows >= FEWEST_TRAINED:
            self._begin_fit(self.progress.time, len(self.channels))
            self._end_fit()

    def usual(self) -> dict[str, float]:
        """Of the channels that its model judges."""
        names = [self.alignment.channels[channel].name for channel in self.fitted.channels] if self.fitted else []
        return dict(zip(names, self.fitted.arrays["origin"].tolist(), strict=True)) if self.fitted else {}

    def snapshot(self) -> Changes:
        return self._samples.snapshot() | {"head": self._encode_head(), "model": self._encode_model()}

    def take_changes(self) -> Changes:
        changes = self._samples.take_changes() | {"head": self._encode_head()}
        if self._model_changed:
            changes["model"] = self._encode_model()
        self._model_changed = False
        return changes

    def _encode_head(self) -> bytes:
        head = _Head(self.alignment, self.progress, to_plain(self._memory), to_plain({"rows": self._recent}))
        return msgpack.encode(head)

    def _encode_model(self) -> bytes | None:
        return msgpack.encode(self.fitted) if self.fitted else None

    def _running(self, row: list[float], *, held: bool) -> bool:
        """While the condition's channel is missing, its last word stands."""
        progress = self.progress
        condition = self.rule.condition
        if condition and condition.channel in self.channels:
            index = list(self.channels).index(condition.channel)
            if index < len(row) and not math.isnan(row[index]):
                progress.stopped = not condition.holds(row[index])
        progress.settling = SETTLING_ROWS + 1 if progress.stopped or held else max(progress.settling - 1, 0)
        return not progress.settling

    def _rest(self, verdicts: Array) -> None:
        progress = self.progress
        if progress.warm:
            verdicts["warm"] = True
            verdicts["score"] = 0.0
            verdicts["health"] = progress.health
            progress.healthy_time += int(verdicts["time"][-1]) - progress.time  # a stop is no part of a fault

    def _before_row(self, time: int, width: int, verdict: Array) -> None:
        progress = self.progress
        if progress.rows - progress.healthy_rows >= SHORTEST_LASTING and time - progress.healthy_time >= self._refit:
            self._begin_again()
            verdict["event"] = SHIFTED
            progress = self.progress
        if not progress.rows:
            progress.began = progress.healthy_time = time
        rows, due = self._next_fit()
        if not progress.takes_effect and (progress.rows >= rows or time >= due) and progress.rows >= self._least_rows():
            self._begin_fit(time, width)
        if progress.takes_effect and progress.rows >= progress.takes_effect:
            self._end_fit()

    def _next_fit(self) -> tuple[int, int]:
        """The count of rows or the time at which it begins."""
        progress = self.progress
        warmup = self.rule.warmup
        if progress.warm:
            return (NEVER if self._refit == NEVER else 2 * progress.fitted_rows), progress.fitted_time + self._refit
        if isinstance(warmup, int):
            return warmup - self._lead(warmup), NEVER
        return NEVER, progress.began + parse_duration(warmup)

    def _least_rows(self) -> int:
        """However long it has been, a fit needs something new to learn from."""
        return self.progress.fitted_rows + LEAD_ROWS[0]

    def _next_event(self) -> tuple[int, int]:
        """The count of rows and the time from which `_before_row` may have something to do."""
        progress = self.progress
        rows, time = (progress.takes_effect, NEVER) if progress.takes_effect else self._next_fit()
        if not progress.takes_effect and progress.rows < self._least_rows():
            rows = self._least_rows()
            time = NEVER
        if progress.rows - progress.healthy_rows < SHORTEST_LASTING:
            return min(rows, progress.healthy_rows + SHORTEST_LASTING), time
        return min(rows, progress.rows + SHORTEST_LASTING), min(time, progress.healthy_time + self._refit)

    def _lead(self, rows: int) -> int:
        return min(max(int(LEAD_SHARE * rows), LEAD_ROWS[0]), LEAD_ROWS[1], rows // 4) if self._kind.slow_to_fit else 0

    def _begin_fit(self, time: int, width: int) -> None:
        """Nothing is learned until it takes effect, so after a restart the same samples give the same fit."""
        progress = self.progress
        warmup = self.rule.warmup
        self._samples.forget(time - parse_duration(self.rule.memory))
        progress.fitted_rows = progress.rows
        progress.fitted_time = time
        first = isinstance(warmup, int) and progress.rows < warmup
        progress.takes_effect = max(
            int(warmup) if first and not progress.warm else progress.rows + self._lead(progress.rows), 1
        )
        self._pending = None
        self._fitting(width)

    def _fitting(self, width: int) -> Fit:
        if self._pending is None:
            rule = self.rule
            seed = zlib.crc32(f"{self.name} {self.progress.fitted_rows}".encode()) >> 1
            tuning = Tuning(rule.contamination, rule.trees, rule.samples)
            work = partial(fit, self._kind, self._samples.whole(max(width, len(self.channels))), tuning, seed)
            self._pending = self._start(work) if self._kind.slow_to_fit else work
        return self._pending

    def _end_fit(self) -> None:
        fitted = self._fitting(0)()
        before = self.fitted
        self._pending = None
        self.progress.takes_effect = 0
        self.progress.warm = True
        if fitted:
            self._use(fitted)
            self._model_changed = True
            assert self._model
            recent = fitted.standardised(widened(self._recent, len(self.channels)))
            if before and before.channels == fitted.channels:  # so that an open incident goes on
                old = before.arrays
                new = fitted.arrays
                self._model.carry(
                    self._memory, old["unit"] / new["unit"], (old["origin"] - new["origin"]) / new["unit"]
                )
            else:
                self._memory = self._model.start(recent)

    def _use(self, fitted: Fitted | None) -> None:
        self.fitted = fitted
        self._model = self._kind(fitted.arrays, self.rule.sensitivity or 1.0) if fitted else None
        self._relations = Relations(fitted.arrays["precision"]) if fitted else None

    def _begin_again(self) -> None:
        last = self.progress
        self.progress = _Progress(stopped=last.stopped, settling=last.settling, relearned=last.relearned)
        self._samples.clear()
        self._use(None)
        self._pending = None
        self._model_changed = True
        self._memory = {}
        self._recent = np.zeros((0, 0))

    def _run(self, verdicts: Array, rows: Array) -> dict[int, Detail]:
        """Consecutive rows of a running machine, under one model."""
        progress = self.progress
        details = dict[int, Detail]()
        if progress.takes_effect:
            self._fitting(rows.shape[1])  # after a restart
        healthy = np.ones(len(rows), bool)
        if progress.warm:
            verdicts["warm"] = True
            verdicts["score"] = 0.0
            if self.fitted and self._model:
                standard = self.fitted.standardised(rows)
                scores, contributions = self._model.judge(standard, self._memory)
                verdicts["score"] = np.where(np.isnan(standard).all(axis=1), 0.0, np.minimum(scores, LARGEST_SCORE))
                details = self._explain(verdicts, rows, standard, contributions)
            verdicts["health"] = self._health(verdicts["score"])
            healthy = verdicts["health" if self._kind.flags_healthy_rows else "score"] < 1
        samples = self._follow(rows)
        if not progress.takes_effect:
            self._samples.add(verdicts["time"][healthy], samples[healthy])
        if healthy.any():
            last = int(np.flatnonzero(healthy)[-1])
            progress.healthy_rows = progress.rows + last + 1
            progress.healthy_time = int(verdicts["time"][last])
        progress.rows += len(rows)
        return details

    def _health(self, scores: Array) -> list[float]:
        indices = []
        health = self.progress.health
        for score in np.minimum(scores, WORST_HEALTH).tolist():
            health = min(score, 0.5) if math.isnan(health) else health + (score - health) * 2 / (HEALTH_ROWS + 1)
            indices.append(health)
        self.progress.health = health
        return indices

    def _follow(self, rows: Array) -> Array:
        """The rows as samples."""
        count = len(rows)
        recent = widened(self._recent, rows.shape[1])
        filled = np.concatenate([np.full((max(WINDOW - len(recent), 0), rows.shape[1]), np.nan), recent, rows])
        if (gaps := np.isnan(filled)).any():
            latest = np.maximum.accumulate(np.where(gaps, 0, np.arange(len(filled))[:, None]), axis=0)
            filled = np.take_along_axis(filled, latest, axis=0)
        self._recent = filled[-min(WINDOW, len(recent) + count) :].copy()
        earlier = [filled[len(filled) - count - back : len(filled) - back] for back in range(WINDOW)]
        return np.stack([rows, sum(earlier[1:], earlier[0]) / WINDOW, earlier[0] - earlier[1]], axis=1)

    def _explain(self, verdicts: Array, rows: Array, standard: Array, contributions: Array) -> dict[int, Detail]:
        """Give each flagged row the value of the channel that contributed most, and what the others make of it."""
        assert self.fitted
        assert self._relations
        if not len(flagged := np.flatnonzero(verdicts["score"] >= 1)):
            return {}
        judged = np.array(self.fitted.channels)
        missing = np.isnan(standard[flagged])
        shares = np.where(missing, -1.0, contributions[flagged])
        order = np.argsort(-shares, axis=1, kind="stable")[:, :MOST_NAMED]
        first = order[:, 0]
        each = np.arange(len(flagged))
        residual = self._relations.residuals(self._relations.complete(standard[flagged]))[each, first]
        value = rows[flagged, judged[first]]
        deviation = residual * self.fitted.arrays["unit"][first]
        for name, column in ("value", value), ("expected", value - deviation), ("deviation", deviation):
            verdicts[name][flagged] = column
        names = [self.alignment.channels[channel].name for channel in self.fitted.channels]
        details = {}
        for index, ranks, share, lost in zip(flagged.tolist(), order.tolist(), shares.tolist(), missing, strict=True):
            named = [names[rank] for rank in ranks if share[rank] >= NAMED_SHARE * share[ranks[0]] >= 0]
            details[index] = Detail(channels=named, missing=int(lost.sum()))
        return details
