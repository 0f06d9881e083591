"""What the content stage returns for one batch."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from sensieve.content.fates import ACCEPTED, CHANNEL, FILLED, SKIP_CAUSE_OF
from sensieve.core.arrays import Array, join_rows
from sensieve.protocol.candidates import Block


@dataclass
class Scored:
    """A *place* is an index into the batch."""

    readings: Array  # a SCORED row for each accepted reading
    fates: Array  # by place; see fates.py
    filled: Array  # a SCORED row for each reading that is FILLED, with what its detector expected
    cleansing: Array  # by place: whether the reading goes to the cleansed topic
    blocks: list[Block] = field(default_factory=list)  # for the context stage
    machines: dict[int, str] = field(default_factory=dict)  # by place: the machine whose row stands there

    @property
    def taken(self) -> Array:
        """The place of each of `readings`."""
        return np.flatnonzero(self.fates == ACCEPTED)

    @property
    def accepted(self) -> int:
        """How many readings were used. A machine's row stands in the place of one of its channels' readings."""
        return len(self.readings) + int(np.count_nonzero(self.fates == CHANNEL))

    @property
    def flags(self) -> int:
        """How many readings scored 1 or more."""
        return int(np.count_nonzero(self.readings["score"] >= 1))

    @property
    def skipped(self) -> Counter[str]:
        """How many readings were not scored, by cause."""
        counts: Counter[str] = Counter()
        if self.fates.any():
            by_fate = np.bincount(self.fates, minlength=max(SKIP_CAUSE_OF) + 1).tolist()
            for fate, cause in SKIP_CAUSE_OF.items():
                counts[cause] += by_fate[fate]
        return +counts  # without those that are 0

    def with_filled(self) -> tuple[Array, Array]:
        """Return the accepted and the filled readings in their order, and their places."""
        if not len(self.filled):
            return self.readings, self.taken
        places = np.concatenate([self.taken, np.flatnonzero(self.fates == FILLED)])
        return join_rows([self.readings, self.filled]).take(np.argsort(places)), np.sort(places)


def concatenate(parts: list[Scored], blocks: list[Block]) -> Scored:
    """Join the results for consecutive parts of a batch."""
    return Scored(
        readings=join_rows([part.readings for part in parts]),
        fates=np.concatenate([part.fates for part in parts]),
        filled=join_rows([part.filled for part in parts]),
        cleansing=np.concatenate([part.cleansing for part in parts]),
        blocks=blocks,
    )
