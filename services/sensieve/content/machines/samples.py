"""A machine's healthy rows, thinned evenly so that any length of history takes the same room."""

import numpy as np
from msgspec import msgpack

from sensieve.compiled import Array
from sensieve.state import Changes, Fields, Plain, from_plain, to_plain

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
            times, samples = times[used:], samples[used:]

    def forget(self, before: int) -> None:
        """But never the latest quarter of what it can hold, lest a long fault leave too little."""
        if (count := min(int(np.searchsorted(self._times, before)), len(self) - MOST_SAMPLES // 4)) > 0:
            self._keep(slice(count, None))

    def clear(self) -> None:
        self._stride, self._seen = 1, 0
        self._keep(slice(0))

    def changes(self, *, everything: bool = False) -> Changes:
        changes: Changes = {f"samples:{number}": None for number in range(len(self._pages), self._stored)}
        for number, page in enumerate(self._pages):
            if everything or number in self._changed:
                times = np.array(self._times[number * PAGE_SAMPLES :][: len(page)], np.int64)
                changes[f"samples:{number}"] = msgpack.encode(to_plain({"times": times, "samples": page}))
        self._stored, self._changed = len(self._pages), set()
        return changes | {"samples": msgpack.encode((self._stride, self._seen))}

    def _keep(self, part: slice) -> None:
        times, samples = self._times[part], self.whole(max((page.shape[2] for page in self._pages), default=0))[part]
        self._times, self._pages = [], []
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
