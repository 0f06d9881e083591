"""A machine's healthy rows, thinned evenly so that any length of history takes the same room."""

from collections.abc import Iterable

import numpy as np
from msgspec import msgpack

from sensieve.core.arrays import Array
from sensieve.core.state.fields import Changes, Fields, deleted
from sensieve.core.state.packing import Plain, from_plain, to_plain

MOST_SAMPLES = 4096  # so at least the 2,048 that the paper's trees draw on
PAGE_SAMPLES = 64


class Samples:
    """Each has a row's values, their trailing means and their steps from the row before."""

    def __init__(self, fields: Fields) -> None:
        self._stride, self._seen = (
            msgpack.decode(fields["samples"], type=tuple[int, int]) if "samples" in fields else (1, 0)
        )
        self._times: list[int] = []
        self._pages: list[Array] = []
        while (name := f"samples:{len(self._pages)}") in fields:
            page = from_plain(msgpack.decode(fields[name], type=dict[str, Plain]))
            self._times += page["times"].tolist()
            self._pages.append(page["samples"])
        self._stored = len(self._pages)
        self._changed: set[int] = set()

    def __len__(self) -> int:
        return len(self._times)

    def whole(self, channels: int) -> Array:
        pages = [widened(page, channels) for page in self._pages]
        return np.concatenate(pages) if pages else np.zeros((0, 3, channels))

    def add(self, times: Array, samples: Array) -> None:
        while len(times):
            chosen = np.arange(-self._seen % self._stride, len(times), self._stride)[: MOST_SAMPLES - len(self)]
            self._append(times[chosen].tolist(), samples[chosen])
            used = int(chosen[-1]) + 1 if len(self) == MOST_SAMPLES else len(times)
            self._seen += used
            if len(self) == MOST_SAMPLES:
                self._stride *= 2
                self._keep(slice(None, None, 2))
            times = times[used:]
            samples = samples[used:]

    def forget(self, before: int) -> None:
        """But never the latest quarter of what it can hold, lest a long fault leave too little."""
        if (count := min(int(np.searchsorted(self._times, before)), len(self) - MOST_SAMPLES // 4)) > 0:
            self._keep(slice(count, None))

    def clear(self) -> None:
        self._stride = 1
        self._seen = 0
        self._keep(slice(0))

    def snapshot(self) -> Changes:
        return self._encode(range(len(self._pages)))

    def take_changes(self) -> Changes:
        changes = deleted(f"samples:{number}" for number in range(len(self._pages), self._stored))
        changes |= self._encode(number for number in self._changed if number < len(self._pages))
        self._stored = len(self._pages)
        self._changed = set()
        return changes

    def _encode(self, pages: Iterable[int]) -> Changes:
        fields: Changes = {"samples": msgpack.encode((self._stride, self._seen))}
        for number in pages:
            page = self._pages[number]
            times = np.array(self._times[number * PAGE_SAMPLES :][: len(page)], np.int64)
            fields[f"samples:{number}"] = msgpack.encode(to_plain({"times": times, "samples": page}))
        return fields

    def _keep(self, part: slice) -> None:
        times = self._times[part]
        samples = self.whole(max((page.shape[2] for page in self._pages), default=0))[part]
        self._times = []
        self._pages = []
        self._append(times, samples)

    def _append(self, times: list[int], samples: Array) -> None:
        if not times:
            return
        if len(self) % PAGE_SAMPLES:
            samples = np.concatenate([widened(self._pages.pop(), samples.shape[2]), samples])
        self._times += times
        for start in range(0, len(samples), PAGE_SAMPLES):
            self._changed.add(len(self._pages))
            self._pages.append(samples[start : start + PAGE_SAMPLES].copy())


def widened(rows: Array, channels: int) -> Array:
    """For channels that have come since."""
    extra = channels - rows.shape[-1]
    return np.concatenate([rows, np.full((*rows.shape[:-1], extra), np.nan)], axis=-1) if extra else rows
