"""The one interface of the detectors that judge a machine's channels together.

A *row* holds one value of each channel. Every row here is *standardised*: each channel has had its training mean
taken off, and has been divided by its training standard deviation.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from sensieve.core.arrays import Array
from sensieve.detectors.machines.relations import Relations

MEAN_ROWS = 8  # rows in a trailing mean
LEAST_FALL = 0.1  # added to each channel's share of a score that it explains, so that its distance always counts

Arrays = dict[str, Array]  # plain numeric arrays by name, which is the form in which they are stored


@dataclass(frozen=True)
class Training:
    """What a model is fitted to: healthy rows in time order, standardised and complete, though perhaps thinned.

    The three arrays have one shape. The means and the steps were taken before any thinning.
    """

    rows: Array
    means: Array  # of the MEAN_ROWS rows up to each
    steps: Array  # from the row before each


@dataclass(frozen=True)
class Tuning:
    """The keys of a machine's rule that a fit may use. None stands for the model's default."""

    contamination: float | None = None  # the share of the training rows to flag
    trees: int | None = None
    samples: int | None = None  # the rows that each tree is grown on


class Judgement(NamedTuple):
    """What a model makes of some rows."""

    scores: Array  # for each row: 0 or more, and 1 at the model's limit
    contributions: Array  # for each row and channel: 0 or more. Only their ratios within a flagged row matter.


class Model(ABC):
    """A fitted detector for one machine.

    `content.machines.machine.Machine` calls it, in this order:

    1. `fit`, through `fitting.fit`, when the warm-up ends and at each refit. The arrays that it returns are stored.
    2. The constructor, with those arrays. It is called again after every restart.
    3. `start`, which gives the *memory*: all that changes from row to row. If the model replaces one on the same
       channels, `carry` is called in its place.
    4. `judge`, with each run of rows, in time order. The memory is stored with each checkpoint.

    A model must guarantee that a replay gives the same scores, bit for bit:

    - It keeps nothing that matters outside its arrays and its memory, and never changes its arrays.
    - A row's score does not depend on later rows, nor on how the rows are split into calls. So `judge` uses
      `relations.product`, and not numpy's matrix product.
    - Scores are finite for any rows, in which NaN marks a missing channel.

    tests/machines/test_every_model.py checks this for every model in the registry.
    """

    name: ClassVar[str]  # as a rule's `detector` gives it
    slow_to_fit: ClassVar[bool] = False  # if so, a fit begins some rows before it takes effect, in the background
    options: ClassVar[tuple[str, ...]] = ()  # the fields of `Tuning` that it uses

    # Whether it flags a set share of healthy rows by design. If so the health index, and not each row's score, decides
    # which rows later fits learn from.
    flags_healthy_rows: ClassVar[bool] = True

    def __init__(self, arrays: Arrays, sensitivity: float) -> None:
        """`arrays` come from `fit`. Every score is to be multiplied by `sensitivity`."""
        self.arrays = arrays
        self.sensitivity = sensitivity

    @classmethod  # noqa: B027
    def check_installed(cls) -> None:
        """Raise InputError, with the command that installs it, if `fit` needs a library that is missing."""

    @classmethod
    @abstractmethod
    def fit(cls, training: Training, tuning: Tuning, seed: int) -> Arrays:
        """Return the arrays of a model of these rows. The names "origin" and "unit" are taken by the caller.

        The same arguments must give the same arrays, since a fit that a restart cut short is done again.
        It may run in another thread.
        """

    def start(self, recent: Array) -> Arrays:
        """Return a new memory, given up to MEAN_ROWS rows that came before the first to be judged."""
        return {}

    def carry(self, memory: Arrays, factor: Array, shift: Array) -> None:  # noqa: B027
        """Take over the last model's memory, in place. Its standardised value x is `x * factor + shift` to this one."""

    @abstractmethod
    def judge(self, rows: Array, memory: Arrays) -> Judgement:
        """Score these rows, and update the memory in place. Contributions are needed only for a score of 1 or more."""


class RowModel(Model):
    """A model that judges each row by itself, and has no memory.

    A subclass supplies `score`, and its `fit` must return the training rows' `relations.precision_of` as "precision".
    """

    def __init__(self, arrays: Arrays, sensitivity: float) -> None:
        super().__init__(arrays, sensitivity)
        self._relations = Relations(arrays["precision"])

    @abstractmethod
    def score(self, rows: Array) -> Array:
        """Return the scores of complete rows, before the sensitivity. A row at the limit scores 1."""

    def judge(self, rows: Array, memory: Arrays) -> Judgement:
        rows = self._relations.complete(rows)
        scores = self.sensitivity * self.score(rows)
        contributions = np.zeros(rows.shape)
        flagged = np.flatnonzero(scores >= 1)
        if len(flagged):
            contributions[flagged] = self._contributions(rows[flagged], scores[flagged])
        return Judgement(scores, contributions)

    def _contributions(self, rows: Array, scores: Array) -> Array:
        """Return each channel's contribution, by how far the score falls when the others fill in for that channel.

        Far outside the training rows a forest's or a kernel's score levels off, so the channel's distance from what
        the others suggest counts too.
        """
        row_count, channel_count = rows.shape
        residuals = self._relations.residuals(rows)

        # `mended[r, c]` is row r, with channel c replaced by what the others suggest.
        mended = rows[:, None, :] - residuals[:, :, None] * np.eye(channel_count)
        mended_scores = self.sensitivity * self.score(mended.reshape(-1, channel_count))
        mended_scores = mended_scores.reshape(row_count, channel_count)

        falls = np.maximum(1 - mended_scores / scores[:, None], 0.0)
        return np.asarray((falls + LEAST_FALL) * residuals**2 * np.diag(self._relations.precision))
