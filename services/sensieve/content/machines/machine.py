"""One machine: the verdict on each of its rows, what it learns from them, and the replacing of its model."""

import math
import zlib
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from msgspec import field, msgpack

from sensieve.config.settings import MachineRule
from sensieve.content.machines.alignment import Alignment, Channel
from sensieve.content.machines.naming import ChannelNamer
from sensieve.content.machines.progress import Progress, health_indices
from sensieve.content.machines.samples import Samples, make_samples, widened
from sensieve.content.machines.schedule import Deadline, FitSchedule
from sensieve.content.maintenance import NOT_LEARNED, mode_at, relearning
from sensieve.core.arrays import Array
from sensieve.core.background import Starter
from sensieve.core.state.fields import Changes, Fields, StoredStruct
from sensieve.core.state.packing import Plain, from_plain, to_plain
from sensieve.core.times import NEVER, parse_duration
from sensieve.detectors.machines import fitting, model_for
from sensieve.detectors.machines.base import MEAN_ROWS, Arrays, Model, Tuning
from sensieve.detectors.machines.fitting import Fitted
from sensieve.protocol.candidates import Detail
from sensieve.protocol.news import SHIFTED
from sensieve.protocol.scored import LARGEST_SCORE, SCORED
from sensieve.protocol.signals import MACHINE

FEWEST_TRAINED = 100  # rows; `fit_now` makes no first model from fewer
SETTLING_ROWS = MEAN_ROWS  # so many after a stop are left out too

FitJob = Callable[[], Fitted | None]  # waits for a fit, and returns its result


class _Head(StoredStruct):
    """What a machine stores besides its model and its samples."""

    alignment: Alignment = field(default_factory=Alignment)
    progress: Progress = field(default_factory=Progress)
    memory: dict[str, Plain] = field(default_factory=dict)  # the model's
    recent: dict[str, Plain] = field(default_factory=dict)  # under "rows"


class _InUse(NamedTuple):
    """The model that judges a machine: as it is stored, and what is made from that."""

    fitted: Fitted
    model: Model
    namer: ChannelNamer


class _Situation(NamedTuple):
    """What decides how a row is handled. Only consecutive rows in the same situation are handled together."""

    running: bool  # if not, the row is neither judged nor learned
    channel_count: int
    relearn_end: int  # the end of a maintenance window that asks for learning afresh before this row; or 0


class Machine:
    """One machine's state. It is stored in the fields `head` and `model`, and in those of its `Samples`."""

    def __init__(self, name: str, rule: MachineRule, fields: Fields, start: Starter) -> None:
        """Restore the machine from `fields`, or start it anew if they are empty. `start` begins slow fits."""
        self.name = name
        self.rule = rule
        self._kind = model_for(rule)
        self._schedule = FitSchedule(rule, slow_to_fit=self._kind.slow_to_fit)
        self._expire_after = parse_duration(rule.expire_after)
        self._start = start

        head = msgpack.decode(fields["head"], type=_Head) if "head" in fields else _Head()
        self.alignment = head.alignment
        self.progress = head.progress
        self.channels = {channel.name: channel for channel in self.alignment.channels}  # in the order of a row
        self._memory: Arrays = from_plain(head.memory)
        self._recent = from_plain(head.recent).get("rows", np.zeros((0, 0)))  # for `make_samples`
        self._samples = Samples(fields)

        self._in_use: _InUse | None = None
        self._fit_job: FitJob | None = None
        self._model_changed = False
        if "model" in fields:
            self._restore_model(msgpack.decode(fields["model"], type=Fitted))

    @property
    def fitted(self) -> Fitted | None:
        """Its model as it is stored. It has none during the warm-up, nor while no channel has varied."""
        return self._in_use.fitted if self._in_use else None

    def add_channel(self, name: str) -> Channel:
        """Add a channel, which comes last in every row from now on."""
        channel = Channel(name)
        self.channels[name] = channel
        self.alignment.channels.append(channel)
        return channel

    def judge(self, times: list[int], rows: list[list[float]], windows: Array) -> tuple[Array, dict[int, Detail]]:
        """Judge the next rows, and learn from them. `windows` are the machine's maintenance windows.

        Return a SCORED row for each, and by index the details of those that are flagged.
        """
        verdicts = _blank_verdicts(times)
        details: dict[int, Detail] = {}
        situations = self._situations(times, rows, windows)

        start = 0
        while start < len(times):
            situation = situations[start]
            self._begin_again_if_due(times[start], situation.relearn_end)
            if situation.running:
                if self._schedule.is_shift(self.progress, times[start]):
                    self._begin_again()
                    verdicts["event"][start] = SHIFTED
                self._follow_schedule(times[start])
                stop = self._end_of_run(times, situations, start, self._schedule.next_check(self.progress))
                for index, detail in self._run(verdicts[start:stop], np.array(rows[start:stop])).items():
                    details[start + index] = detail
            else:
                stop = self._end_of_run(times, situations, start, Deadline(rows=NEVER, time=NEVER))
                self._rest(verdicts[start:stop])
            self.progress.time = times[stop - 1]
            start = stop
        return verdicts, details

    def fit_now(self) -> None:
        """Fit a model to all that it has learned and use it at once, whether or not the warm-up is over."""
        if self.progress.warm or self.progress.rows >= FEWEST_TRAINED:
            self._begin_fit(self.progress.time)
            self._end_fit()

    def usual(self) -> dict[str, float]:
        """Return the training mean of each channel that its model judges, by name."""
        if not self._in_use:
            return {}
        means = self._in_use.fitted.arrays["origin"].tolist()
        return dict(zip(self._in_use.namer.names, means, strict=True))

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

    # Which rows are handled together.

    def _situations(self, times: list[int], rows: list[list[float]], windows: Array) -> list[_Situation]:
        """Return the situation of each row. This brings `stopped` and `settling` up to the last of them."""
        progress = self.progress
        window_count = len(windows)
        window_rows = windows.view(np.recarray) if window_count else windows
        learning_since = max(progress.relearned, progress.began)

        situations = []
        for time, row in zip(times, rows, strict=True):
            is_withheld = False
            relearn_end = 0
            if window_count:
                is_withheld = mode_at(window_rows, 0, window_count, time) == NOT_LEARNED
                relearn_end = int(relearning(window_rows, 0, window_count, learning_since, time))

            self._check_condition(row)
            if progress.stopped or is_withheld:
                progress.settling = SETTLING_ROWS + 1  # with this row
            elif progress.settling:
                progress.settling -= 1
            is_running = progress.settling == 0
            situations.append(_Situation(is_running, len(row), relearn_end))
        return situations

    def _check_condition(self, row: list[float]) -> None:
        """Set `stopped` by the rule's `when`. While that channel is missing, its last word stands."""
        condition = self.rule.condition
        if condition and condition.channel in self.channels:
            index = list(self.channels).index(condition.channel)
            if index < len(row) and not math.isnan(row[index]):
                self.progress.stopped = not condition.holds(row[index])

    def _end_of_run(self, times: list[int], situations: list[_Situation], start: int, deadline: Deadline) -> int:
        """Return the index after the last row that can be handled together with the one at `start`."""
        rows_left = deadline.rows - self.progress.rows
        for index in range(start + 1, len(times)):
            is_at_deadline = index - start >= rows_left or times[index] >= deadline.time
            may_have_expired = times[index] - times[index - 1] >= self._expire_after
            if is_at_deadline or may_have_expired or situations[index] != situations[start]:
                return index
        return len(times)

    # Judging and learning.

    def _rest(self, verdicts: Array) -> None:
        """Pass over consecutive rows in which the machine is not running."""
        progress = self.progress
        if progress.warm:
            verdicts["warm"] = True
            verdicts["score"] = 0.0
            verdicts["health"] = progress.health
            progress.healthy_time += int(verdicts["time"][-1]) - progress.time  # a stop is no part of a fault

    def _run(self, verdicts: Array, rows: Array) -> dict[int, Detail]:
        """Judge consecutive rows of a running machine under one model, and learn from the healthy ones."""
        progress = self.progress
        if progress.takes_effect:
            self._ensure_fit_job()  # a job is not stored, so after a restart it must be started again

        details: dict[int, Detail] = {}
        is_healthy = np.ones(len(rows), bool)
        if progress.warm:
            details = self._score(verdicts, rows)
            indices = health_indices(progress.health, verdicts["score"])
            verdicts["health"] = indices
            progress.health = indices[-1]
            measure = "health" if self._kind.flags_healthy_rows else "score"
            is_healthy = verdicts[measure] < 1

        self._learn(verdicts["time"], rows, is_healthy)
        return details

    def _score(self, verdicts: Array, rows: Array) -> dict[int, Detail]:
        """Set the scores of a warm machine's rows. Without a model they are 0, as is that of a row with no values."""
        verdicts["warm"] = True
        verdicts["score"] = 0.0
        if not self._in_use:
            return {}
        fitted, model, namer = self._in_use
        standardised = fitted.standardised(rows)
        scores, contributions = model.judge(standardised, self._memory)
        is_empty = np.isnan(standardised).all(axis=1)
        verdicts["score"] = np.where(is_empty, 0.0, np.minimum(scores, LARGEST_SCORE))
        return namer.explain(verdicts, rows, standardised, contributions)

    def _learn(self, times: Array, rows: Array, is_healthy: Array) -> None:
        """Count these rows, and keep the healthy ones as samples.

        None is kept while a fit is under way, so that after a restart the same samples give the same fit.
        """
        progress = self.progress
        samples, self._recent = make_samples(self._recent, rows)
        if not progress.takes_effect:
            self._samples.add(times[is_healthy], samples[is_healthy])
        if is_healthy.any():
            last_healthy = int(np.flatnonzero(is_healthy)[-1])
            progress.healthy_rows = progress.rows + last_healthy + 1
            progress.healthy_time = int(times[last_healthy])
        progress.rows += len(rows)

    def _begin_again_if_due(self, time: int, relearn_end: int) -> None:
        """Begin again before a row at this time, if the machine has expired or a maintenance window asks for it."""
        progress = self.progress
        has_expired = time - progress.time > self._expire_after
        if has_expired or relearn_end > progress.relearned:
            progress.relearned = max(relearn_end, progress.relearned)
            self._begin_again()

    def _begin_again(self) -> None:
        """Forget all that it has learned. This replaces `progress`."""
        last = self.progress
        self.progress = Progress(stopped=last.stopped, settling=last.settling, relearned=last.relearned)
        self._samples.clear()
        self._in_use = None
        self._fit_job = None
        self._model_changed = True
        self._memory = {}
        self._recent = np.zeros((0, 0))

    # Replacing the model.

    def _follow_schedule(self, time: int) -> None:
        """Begin a fit, put one into effect, or both, if that is due before a running row at this time."""
        progress = self.progress
        if not progress.rows:
            progress.began = time
            progress.healthy_time = time
        if self._schedule.is_fit_due(progress, time):
            self._begin_fit(time)
        if progress.takes_effect and progress.rows >= progress.takes_effect:
            self._end_fit()

    def _begin_fit(self, time: int) -> None:
        """Begin a fit, in place of any that is under way."""
        progress = self.progress
        self._samples.forget(before=time - parse_duration(self.rule.memory))
        progress.fit_began_rows = progress.rows
        progress.fit_began_time = time
        progress.takes_effect = self._schedule.takes_effect(progress)
        self._fit_job = None
        self._ensure_fit_job()

    def _ensure_fit_job(self) -> FitJob:
        """Return the job for the fit under way, and start it first if that has not been done."""
        if self._fit_job is None:
            rule = self.rule
            seed = zlib.crc32(f"{self.name} {self.progress.fit_began_rows}".encode()) >> 1  # 31 bits
            tuning = Tuning(rule.contamination, rule.trees, rule.samples)
            work = partial(fitting.fit, self._kind, self._samples.whole(len(self.channels)), tuning, seed)
            self._fit_job = self._start(work) if self._kind.slow_to_fit else work
        return self._fit_job

    def _end_fit(self) -> None:
        """Wait for the fit under way, and use its model. If it gives none, the last one stays."""
        wait_for_fit = self._ensure_fit_job()
        fitted = wait_for_fit()
        self._fit_job = None
        self.progress.takes_effect = 0
        self.progress.warm = True
        if not fitted:
            return

        before = self.fitted
        model = self._use(fitted)
        self._model_changed = True
        if before and before.channels == fitted.channels:  # the memory is kept, so that an open incident goes on
            factor = before.arrays["unit"] / fitted.arrays["unit"]
            shift = (before.arrays["origin"] - fitted.arrays["origin"]) / fitted.arrays["unit"]
            model.carry(self._memory, factor, shift)
        else:
            recent = widened(self._recent, len(self.channels))
            self._memory = model.start(fitted.standardised(recent))

    def _restore_model(self, stored: Fitted) -> None:
        """Use a stored model. If the rule now names another detector, have that fitted to the samples instead."""
        if stored.detector == self._kind.name:
            self._use(stored)
            return
        self._model_changed = True
        self.progress.warm = False
        self.progress.takes_effect = 0
        self.progress.fit_began_rows = 0

    def _use(self, fitted: Fitted) -> Model:
        model = self._kind(fitted.arrays, self.rule.sensitivity or 1.0)
        self._in_use = _InUse(fitted, model, ChannelNamer(fitted, list(self.channels)))
        return model


def _blank_verdicts(times: list[int]) -> Array:
    """Return a SCORED row for each of these times, as it is for a machine that is not warm."""
    verdicts = np.zeros(len(times), SCORED)
    for name in "value", "expected", "lower", "upper", "score", "health":
        verdicts[name] = np.nan
    verdicts["signal"] = MACHINE
    verdicts["time"] = times
    return verdicts
