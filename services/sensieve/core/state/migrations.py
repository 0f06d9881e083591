"""How rows that were stored in an earlier layout become rows of today's.

Stored rows carry their layout, and are read by field name. Each difference from today's layout needs a step that
says what to do. Here `level` was called `mean`, and `gain` is new:

>>> stored = np.array([(20.5,)], [("mean", "f8")])
>>> today = np.dtype([("level", "f8"), ("gain", "f8")])
>>> migrate(stored, today, [Renamed("mean", "level"), Added("gain", 1.0)]).tolist()
[(20.5, 1.0)]

A difference that no step covers is an error. So a field never comes back as zeros unless a step says so:

>>> migrate(stored, today, [Renamed("mean", "level")])
Traceback (most recent call last):
    ...
sensieve.core.state.migrations.LayoutError: it lacks the field "gain", and no migration adds it

Steps run in their order, and one that does not apply to the stored layout is skipped. Append new steps to the list,
and never give a new field a name that an earlier step has renamed or removed.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from sensieve.core.arrays import Array

Columns = dict[str, Array]  # the stored rows, field by field


class LayoutError(ValueError):
    """Stored rows differ from today's layout in a way that no migration covers."""


class Migration(Protocol):
    def apply(self, columns: Columns, count: int, today: np.dtype[Any]) -> None:
        """Change `columns`, which hold `count` rows, if this step applies to them."""


@dataclass(frozen=True)
class Added:
    """A field that earlier rows lack. They get `value`, which may be a function of their other columns."""

    name: str
    value: float | Callable[[Mapping[str, Array]], Array]

    def apply(self, columns: Columns, count: int, today: np.dtype[Any]) -> None:
        if self.name in columns:
            return
        value = self.value(columns) if callable(self.value) else self.value
        if self.name in (today.names or ()):
            columns[self.name] = np.zeros(count, today[self.name])
            columns[self.name][...] = value
        else:  # a later step renames or removes it
            columns[self.name] = np.asarray(value) if np.ndim(value) else np.full(count, value)


@dataclass(frozen=True)
class Renamed:
    """A field that has a new name and the same meaning."""

    old: str
    new: str

    def apply(self, columns: Columns, count: int, today: np.dtype[Any]) -> None:
        if self.old in columns and self.new not in columns:
            columns[self.new] = columns.pop(self.old)


@dataclass(frozen=True)
class Reshaped:
    """A field whose shape or type has changed.

    `convert` is given the stored column and today's shape of one row's value, and returns today's column.
    """

    name: str
    convert: Callable[[Array, tuple[int, ...]], Array]

    def apply(self, columns: Columns, count: int, today: np.dtype[Any]) -> None:
        if self.name not in columns or self.name not in (today.names or ()):
            return
        column = columns[self.name]
        field = today[self.name]
        if column.shape[1:] != field.shape or column.dtype != field.base:
            columns[self.name] = self.convert(column, field.shape).astype(field.base)


@dataclass(frozen=True)
class Removed:
    """A field that today's rows do without."""

    name: str

    def apply(self, columns: Columns, count: int, today: np.dtype[Any]) -> None:
        columns.pop(self.name, None)


def cut_or_pad(column: Array, shape: tuple[int, ...]) -> Array:
    """A conversion for `Reshaped`: keep what fits in each dimension, and fill the rest with zeros.

    >>> cut_or_pad(np.array([[1, 2], [3, 4]]), (3,)).tolist()
    [[1, 2, 0], [3, 4, 0]]
    """
    resized = np.zeros((len(column), *shape), column.dtype)
    common = tuple(slice(min(old, new)) for old, new in zip(column.shape, resized.shape, strict=True))
    resized[common] = column[common]
    return resized


def migrate(stored: Array, today: np.dtype[Any], migrations: Sequence[Migration]) -> Array:
    """Return the stored rows in today's layout. Raises LayoutError if the migrations do not lead there.

    A new order of fields needs no step. Nor does a wider type that holds every value of the old one.
    """
    columns = {name: stored[name] for name in stored.dtype.names or ()}
    for step in migrations:
        try:
            step.apply(columns, len(stored), today)
        except KeyError as error:
            raise LayoutError(f"it lacks the field {error}, from which a migration works out another") from None

    names = today.names or ()
    for name in columns:
        if name not in names:
            raise LayoutError(f'it has the field "{name}", which no migration renames or removes')

    rows = np.zeros(len(stored), today)
    for name in names:
        if name not in columns:
            raise LayoutError(f'it lacks the field "{name}", and no migration adds it')
        column = columns[name]
        if column.shape != rows[name].shape or not np.can_cast(column.dtype, today[name].base):
            raise LayoutError(f'its field "{name}" has another shape or type, and no migration reshapes it')
        rows[name] = column
    return rows
