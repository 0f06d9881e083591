"""Joins one machine's channels into rows by their stamps, whatever their cadences and their order of arrival.

A channel's *cadence* is its usual gap between readings, and the machine's *pace* is the shortest of them.
This runs in plain Python for every reading of a channel.
"""

import math
from bisect import bisect_left

from msgspec import Struct, field

from sensieve.content.fates import CHANNEL, DUPLICATE, LATE
from sensieve.core.state.fields import StoredStruct
from sensieve.core.times import NEVER

ROW_REACH = 0.9  # of the pace: readings this close to a row's first belong to it
SLOW_RATIO = 1.8  # a channel whose cadence is so many times the pace is not expected in every row
SLOW_JITTER_PARTS = 4  # a channel counts as missing once it is overdue by more than its cadence over this
PATIENCE = 2  # rows that wait for a channel, beyond those by which it has been seen to lag
LONGEST_LAG = 100  # rows
ABSENT_ROWS = 3  # a channel that has missed so many is not waited for until it is heard again
LEAP = 20  # cadences; a stamp so far ahead is a mistake if the next ones carry on from before it
CADENCE_STEP = 1.25  # the largest factor by which one gap changes a cadence, which so follows the gaps' median


class Channel(Struct, array_like=True):
    """One channel of a machine. It is stored as a list, so the order of these fields must stay."""

    name: str
    times: list[int] = field(default_factory=list)  # of the readings that wait for their rows, rising
    values: list[float] = field(default_factory=list)  # of those readings
    time: int = -NEVER  # of the latest reading that is not waiting
    value: float = math.nan  # of that reading
    heard: int = -NEVER  # the stamp that arrived last
    cadence: float = 0.0  # 0 until it is known
    lag: int = 0  # the most rows by which it has been seen to come late
    missed: int = 0  # the rows in which it was due since it was last heard


class Alignment(StoredStruct):
    """The channels of one machine, with the readings that wait for their rows.

    After each `add`, the caller asks for the `next_row`. A row waits until every channel that is due has reported:

    >>> flow = Channel("flow")
    >>> power = Channel("power")
    >>> alignment = Alignment([flow, power])
    >>> alignment.add(flow, time=1000, value=3.5) == CHANNEL
    True
    >>> print(alignment.next_row())
    None
    >>> alignment.add(power, time=1000, value=80.0) == CHANNEL
    True
    >>> alignment.next_row()
    [3.5, 80.0]
    """

    channels: list[Channel] = field(default_factory=list)
    time: int = -NEVER  # of the latest row
    time_before_leap: int = field(default=-NEVER, name="before")  # of the row before, if it leapt; else the same
    pace: float = 0.0  # at the latest row

    def add(self, channel: Channel, time: int, value: float) -> int:
        """Take in a reading of one of the channels, and return its fate: CHANNEL, DUPLICATE or LATE."""
        # This reading may show that the latest row, or a waiting reading, had a stamp that was far ahead by mistake.
        if self.time_before_leap < time < self.time - LEAP * self.pace:
            self._undo_leap()
        if channel.times and channel.cadence and time > channel.time:
            _drop_waiting_leaps(channel, time)

        place = bisect_left(channel.times, time)
        is_waiting_already = place < len(channel.times) and channel.times[place] == time
        if time == channel.time or is_waiting_already:
            return DUPLICATE
        if time < channel.time:
            return LATE

        if time > channel.heard > -NEVER:
            gap = time - channel.heard
            if channel.cadence:
                gap_or_least = max(gap, channel.cadence / CADENCE_STEP)
                channel.cadence = min(gap_or_least, channel.cadence * CADENCE_STEP)
            else:
                channel.cadence = gap
        channel.heard = time
        channel.missed = 0

        if time <= self.time:
            return self._add_after_its_row(channel, time, value)
        channel.times.insert(place, time)
        channel.values.insert(place, value)
        return CHANNEL

    def may_have_row(self) -> bool:
        """Return False if `next_row` need not be asked, because a channel that keeps the pace is still to report.

        This is much quicker than `next_row`, and spares most calls of it.
        """
        for channel in reversed(self.channels):
            if not channel.times and not channel.missed and 0 < channel.cadence <= self.pace:
                return self._waiting_rows() > PATIENCE
        return True

    def next_row(self) -> list[float] | None:
        """Take out the next row if it is ready, and return each channel's value or NaN. `time` is then the row's.

        A slower channel keeps its last value until its next is due.
        """
        channels = self.channels
        first_times = [channel.times[0] for channel in channels if channel.times]
        if not first_times:
            return None

        # 1. The time that the row covers, and the channels that should have a reading in it.
        cadences = [channel.cadence for channel in channels if channel.cadence and channel.missed < ABSENT_ROWS]
        pace = min(cadences, default=0.0)
        start = min(first_times)
        end = start + max(ROW_REACH * pace, 1)
        due = []
        for channel in channels:
            keeps_pace = channel.cadence < SLOW_RATIO * pace
            if keeps_pace or channel.time + channel.cadence < end:
                due.append(channel)

        # 2. Wait for any of those that may yet report.
        waiting_rows = self._waiting_rows()
        for channel in due:
            if not channel.times and channel.missed < ABSENT_ROWS and waiting_rows <= PATIENCE + channel.lag:
                return None

        # 3. Take the readings. The row has the latest of their stamps, and is always later than the row before.
        for channel in due:
            channel.missed += 1
        time = max(start, self.time + 1)
        for channel in channels:
            if channel.times and channel.times[0] < end:
                channel.time = channel.times.pop(0)
                channel.value = channel.values.pop(0)
                channel.missed = 0
                time = max(time, channel.time)

        has_leapt = pace > 0 and time - self.time > LEAP * pace
        self.time_before_leap = self.time if has_leapt else time
        self.time = time
        self.pace = pace
        return self._present_values()

    def _present_values(self) -> list[float]:
        """Return each channel's latest value, or NaN. A slow channel's jitter must not make it come and go."""
        values = []
        for channel in self.channels:
            allowed_misses = channel.cadence / (SLOW_JITTER_PARTS * self.pace) if self.pace else 0
            values.append(channel.value if channel.missed <= allowed_misses else math.nan)
        return values

    def _add_after_its_row(self, channel: Channel, time: int, value: float) -> int:
        """Take in a reading that is no later than the latest row. Later rows will wait longer for its channel."""
        channel.time = time
        channel.value = value
        rows_behind = round((self.time - time) / self.pace) if self.pace else 0
        if not rows_behind:
            return CHANNEL
        lag = rows_behind + self._waiting_rows()
        channel.lag = min(max(channel.lag, lag), LONGEST_LAG)
        return LATE

    def _waiting_rows(self) -> int:
        return max(len(channel.times) for channel in self.channels)

    def _undo_leap(self) -> None:
        """Go back to the time of the row before the latest, so that the readings after that are not late."""
        self.time = self.time_before_leap
        for channel in self.channels:
            channel.time = min(channel.time, self.time)
            channel.heard = min(channel.heard, self.time)


def _drop_waiting_leaps(channel: Channel, time: int) -> None:
    """Drop the channel's waiting readings that are far ahead of a new one at this time."""
    while channel.times and channel.times[-1] - time > LEAP * channel.cadence:
        channel.times.pop()
        channel.values.pop()
