"""What a machine's models learn from: its healthy rows, thinned evenly so that any length of history takes equal room.

A *sample* has three parts: a row's values, their trailing means, and their steps from the row before. The last two are
worked out as the rows come, since thinning parts a row from its neighbours.
"""

from collections.abc import Iterable

import numpy as np
from msgspec import msgpack

from sensieve.core.arrays import Array
from sensieve.core.state.fields import Changes, Fields, deleted
from sensieve.core.state.packing import Plain, from_plain, to_plain
from sensieve.detectors.machines.base import MEAN_ROWS
from sensieve.detectors.machines.fitting import MEANS, PART_COUNT, STEPS, VALUES

MOST_SAMPLES = 4096  # so that thinning leaves the 2,048 that the paper's trees draw on
ALWAYS_KEPT = MOST_SAMPLES // 4  # however old they are, lest a long fault leave too little
PAGE_SAMPLES = 64


class Samples:
    """A machine's samples, in time order. They are stored in the field `samples`, and in `samples:0` and so on.

    Whenever it is full, every second sample goes, and from then on half as many are taken in.
    """

    def __init__(self, fields: Fields) -> None:
        self._stride = 1  # one sample in so many is kept
        self._offered = 0  # how many have been given to `add`
        if "samples" in fields:
            self._stride, self._offered = msgpack.decode(fields["samples"], type=tuple[int, int])

        self._times: list[int] = []
        self._pages: list[Array] = []  # an earlier one may have fewer channels
        while _page_field(len(self._pages)) in fields:
            data = fields[_page_field(len(self._pages))]
            page = from_plain(msgpack.decode(data, type=dict[str, Plain]))
            self._times += page["times"].tolist()
            self._pages.append(page["samples"])

        self._stored_page_count = len(self._pages)
        self._changed_pages: set[int] = set()

    def __len__(self) -> int:
        return len(self._times)

    def whole(self, channel_count: int) -> Array:
        """Return a copy of all samples, indexed by sample, part and channel."""
        if not self._pages:
            return np.zeros((0, PART_COUNT, channel_count))
        return np.concatenate([widened(page, channel_count) for page in self._pages])

    def add(self, times: Array, samples: Array) -> None:
        """Offer these samples. Which are kept does not depend on how they are split into calls."""
        while len(times):
            first_due = -self._offered % self._stride
            room = MOST_SAMPLES - len(self)
            chosen = np.arange(first_due, len(times), self._stride)[:room]
            self._append(times[chosen].tolist(), samples[chosen])

            used = len(times)
            if len(self) == MOST_SAMPLES:
                used = int(chosen[-1]) + 1  # the rest are offered again, at the new stride
                self._stride *= 2
                self._keep(slice(None, None, 2))
            self._offered += used
            times = times[used:]
            samples = samples[used:]

    def forget(self, before: int) -> None:
        """Drop the samples from before this time, but never the latest ALWAYS_KEPT."""
        too_old = int(np.searchsorted(self._times, before))
        dropped = min(too_old, len(self) - ALWAYS_KEPT)
        if dropped > 0:
            self._keep(slice(dropped, None))

    def clear(self) -> None:
        """Drop all samples, and take in every one again."""
        self._stride = 1
        self._offered = 0
        self._times = []
        self._pages = []

    def snapshot(self) -> Changes:
        return self._encode(range(len(self._pages)))

    def take_changes(self) -> Changes:
        page_count = len(self._pages)
        changes = deleted(_page_field(number) for number in range(page_count, self._stored_page_count))
        changes |= self._encode(number for number in self._changed_pages if number < page_count)
        self._stored_page_count = page_count
        self._changed_pages = set()
        return changes

    def _encode(self, page_numbers: Iterable[int]) -> Changes:
        fields: Changes = {"samples": msgpack.encode((self._stride, self._offered))}
        for number in page_numbers:
            page = self._pages[number]
            first = number * PAGE_SAMPLES
            times = np.array(self._times[first : first + len(page)], np.int64)
            fields[_page_field(number)] = msgpack.encode(to_plain({"times": times, "samples": page}))
        return fields

    def _keep(self, part: slice) -> None:
        """Drop all samples but these. There must be some to begin with."""
        channel_count = max(page.shape[-1] for page in self._pages)
        times = self._times[part]
        samples = self.whole(channel_count)[part]
        self._times = []
        self._pages = []
        self._append(times, samples)

    def _append(self, times: list[int], samples: Array) -> None:
        if not times:
            return
        last_page_has_room = len(self) % PAGE_SAMPLES != 0
        if last_page_has_room:
            last_page = widened(self._pages.pop(), samples.shape[-1])
            samples = np.concatenate([last_page, samples])
        self._times += times
        for start in range(0, len(samples), PAGE_SAMPLES):
            self._changed_pages.add(len(self._pages))
            self._pages.append(samples[start : start + PAGE_SAMPLES].copy())


def _page_field(number: int) -> str:
    return f"samples:{number}"


def make_samples(recent: Array, rows: Array) -> tuple[Array, Array]:
    """Return a sample for each of these consecutive rows, and what to pass as `recent` with the next ones.

    `recent` has up to MEAN_ROWS earlier rows. For the means and the steps, a gap is filled from the row before.

    >>> samples, recent = make_samples(recent=np.ones((8, 1)), rows=np.array([[9.0]]))
    >>> samples.ravel().tolist()  # the value, the mean and the step
    [9.0, 2.0, 8.0]
    """
    row_count, channel_count = rows.shape
    recent = widened(recent, channel_count)
    padding = np.full((max(MEAN_ROWS - len(recent), 0), channel_count), np.nan)
    history = _filled_forward(np.concatenate([padding, recent, rows]))

    def rows_back(steps: int) -> Array:
        """Return, for each of the new rows, the row so many steps before it."""
        stop = len(history) - steps
        return history[stop - row_count : stop]

    totals = rows_back(0)
    for steps in range(1, MEAN_ROWS):
        totals = totals + rows_back(steps)

    samples = np.empty((row_count, PART_COUNT, channel_count))
    samples[:, VALUES] = rows
    samples[:, MEANS] = totals / MEAN_ROWS
    samples[:, STEPS] = rows_back(0) - rows_back(1)

    recent_count = min(MEAN_ROWS, len(recent) + row_count)
    return samples, history[-recent_count:].copy()


def _filled_forward(rows: Array) -> Array:
    """Return the rows, with each NaN replaced by its channel's latest value if there is one."""
    gaps = np.isnan(rows)
    if not gaps.any():
        return rows
    row_numbers = np.arange(len(rows))[:, None]
    latest_with_value = np.maximum.accumulate(np.where(gaps, 0, row_numbers), axis=0)
    return np.take_along_axis(rows, latest_with_value, axis=0)


def widened(rows: Array, channel_count: int) -> Array:
    """Return rows or samples with so many channels. Those that have come since they were taken are NaN."""
    extra = channel_count - rows.shape[-1]
    if not extra:
        return rows
    missing = np.full((*rows.shape[:-1], extra), np.nan)
    return np.concatenate([rows, missing], axis=-1)
