"""Counts the rows and cells of a table that cannot be read, and decides whether that is a warning or an error."""

from collections import Counter
from dataclasses import dataclass
from enum import StrEnum

import polars as pl

from sensieve.core.errors import InputError
from sensieve.core.text import counted
from sensieve.formats.files.infer import stamps
from sensieve.formats.files.options import OptionNames
from sensieve.formats.files.tables.table import Chunk

GOOD_PER_SUSPECT = 9  # with fewer good cells than this for each suspect one, more than a tenth are suspect


class Expected(StrEnum):
    """What a row or a cell should have been, in the words of the message."""

    READING = "a reading"
    TIMESTAMP = "a timestamp"
    SENSOR_ID = "a sensor id"
    NUMBER = "a number"  # for this only the cell is skipped; for the others, its row


@dataclass
class _Count:
    first: str  # where the first one is, and what it holds
    total: int = 0
    suspect: int = 0  # of those, how many may be in a form that we misread


class Skipped:
    """What was skipped in one table, beside how much was read."""

    def __init__(self, option_names: OptionNames) -> None:
        self.good_rows = 0
        self.good_numbers: Counter[str] = Counter()  # by column
        self._option_names = option_names
        self._counts: dict[tuple[Expected, str], _Count] = {}

    def add(
        self,
        chunk: Chunk,
        wrong: pl.Series,
        expected: Expected,
        *,
        column: str,
        cells: pl.Series,
        suspect: pl.Series | bool = True,
    ) -> None:
        """Count the `cells` where `wrong` is true. `column` is their name in the message, or is empty.

        `suspect` marks those that may be meant as data, such as "12..5" in a column of numbers; "ERR" is not.
        """
        if not wrong.any():
            return
        count = self._counts.setdefault((expected, column), _Count(chunk.quote_first(wrong, cells)))
        count.total += int(wrong.sum())
        count.suspect += int((wrong & suspect).sum())

    def warnings(self) -> list[str]:
        """Return one warning for each kind of row or cell that was skipped.

        Raises InputError if no row was read, or if more than a tenth of a column's cells are suspect: then the column
        is in a form that we do not read.
        """
        warnings = []
        for (expected, column), count in self._counts.items():
            place = f'{count.first} in column "{column}"' if column else count.first
            problem = f"{place} is not {expected}"
            if expected is Expected.NUMBER:
                good = self.good_numbers[column]
                noun = "such cell"
            else:
                good = self.good_rows
                noun = "such row"

            are_many = count.suspect > 1 and GOOD_PER_SUSPECT * count.suspect > good
            if count.suspect and (are_many or not good):
                raise InputError(problem, fix=self._fix(expected))
            warnings.append(f"{problem}; skipped {counted(count.total, noun)}")

        if not self.good_rows:
            count = next(iter(self._counts.values()))
            raise InputError(f"{count.first} is not a reading, and no row is", fix=self._fix(Expected.TIMESTAMP))
        return warnings

    def _fix(self, expected: Expected) -> str:
        names = self._option_names
        fixes = {
            Expected.TIMESTAMP: f"write {stamps.EXAMPLES}, or set {names.time_column} or {names.time_format}",
            Expected.SENSOR_ID: f"name a sensor in every row, or set {names.id_column}",
            Expected.NUMBER: f"set {names.decimal}, or choose the columns with {names.value_column}",
        }
        return fixes[expected]
