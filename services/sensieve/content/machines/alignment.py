"""Joins one machine's channels into rows by their stamps, whatever their cadences and their order of arrival."""

import math
from bisect import bisect_left

from msgspec import Struct, field

from sensieve.content.fates import CHANNEL, DUPLICATE, LATE
from sensieve.core.times import NEVER

REACH = 0.9  # of the quickest channel's cadence: readings this close to a row's first belong to it
SLOWER = 1.8  # a channel with this many times the shortest cadence is not expected in every row
PATIENCE = 2  # rows that wait for a channel, beyond those by which it has been seen to lag
LONGEST_LAG = 100
ABSENT = 3  # rows missed, after which a channel is not waited for until it is heard again
LEAP = 20  # cadences; a stamp so far ahead is a mistake if the next ones carry on from before it
CADENCE_STEP = 1.25


class Channel(Struct, array_like=True):
    name: str
    times: list[int] = field(default_factory=list)  # of readings that wait for their rows
    values: list[float] = field(default_factory=list)
    time: int = -NEVER  # of the latest reading that no longer waits
    value: float = math.nan
    heard: int = -NEVER  # the stamp that came last
    cadence: float = 0.0
    lag: int = 0
    missed: int = 0


class Alignment(Struct):
    channels: list[Channel] = field(default_factory=list)
    time: int = -NEVER  # of the latest row
    before: int = -NEVER  # of the one before, if the latest came after a leap; else the same
    pace: float = 0.0  # the shortest cadence among the channels that are there

    def add(self, channel: Channel, time: int, value: float) -> int:
        """Return the reading's fate."""
        if self.before < time < self.time - LEAP * self.pace:
            self._go_back()
        while channel.times and 0 < LEAP * channel.cadence < channel.times[-1] - time and time > channel.time:
            del channel.times[-1], channel.values[-1]
        place = bisect_left(channel.times, time)
        if time == channel.time or channel.times[place : place + 1] == [time]:
            return DUPLICATE
        if time < channel.time:
            return LATE
        if time > channel.heard > -NEVER:  # a running median
            gap = time - channel.heard
            known = channel.cadence
            channel.cadence = min(max(gap, known / CADENCE_STEP), known * CADENCE_STEP) if known else gap
        channel.heard = time
        channel.missed = 0
        if time > self.time:
            channel.times.insert(place, time)
            channel.values.insert(place, value)
            return CHANNEL
        channel.time = time
        channel.value = value
        behind = round((self.time - time) / self.pace) if self.pace else 0
        channel.lag = min(max(channel.lag, behind + self._waiting() if behind else 0), LONGEST_LAG)
        return LATE if behind else CHANNEL

    def may_have_row(self) -> bool:
        """A quick test that spares most calls of `next_row`: a channel that keeps the pace is still to report."""
        for channel in reversed(self.channels):
            if not channel.times and not channel.missed and 0 < channel.cadence <= self.pace:
                return self._waiting() > PATIENCE
        return True

    def next_row(self) -> list[float] | None:
        """Each channel's value, or NaN. A slower channel keeps its last until the next is due."""
        channels = self.channels
        if (start := min((each.times[0] for each in channels if each.times), default=None)) is None:
            return None
        pace = min((each.cadence for each in channels if each.cadence and each.missed < ABSENT), default=0.0)
        end = start + max(REACH * pace, 1)
        waiting = self._waiting()
        due = [each for each in channels if each.cadence < SLOWER * pace or each.time + each.cadence < end]
        if any(not each.times and each.missed < ABSENT and waiting <= PATIENCE + each.lag for each in due):
            return None
        for each in due:
            each.missed += 1
        time = start
        for each in channels:
            if each.times and each.times[0] < end:
                each.time, each.value, each.missed = each.times.pop(0), each.values.pop(0), 0
                time = max(time, each.time)
        time = max(time, self.time + 1)
        self.before = self.time if time - self.time > LEAP * pace > 0 else time
        self.time = time
        self.pace = pace
        # A slow channel's jitter must not make it come and go.
        return [each.value if each.missed <= each.cadence / (4 * pace or math.inf) else math.nan for each in channels]

    def _waiting(self) -> int:
        return max(len(each.times) for each in self.channels)

    def _go_back(self) -> None:
        self.time = self.before
        for each in self.channels:
            each.time, each.heard = min(each.time, self.time), min(each.heard, self.time)
