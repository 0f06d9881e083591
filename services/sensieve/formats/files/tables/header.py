"""Finds the header among a file's first rows, with the titles above it and the units below.

    Site export                 a title
    time,flow                   the header: the widest row before the data
    UTC,l/s                     a row of units
    2026-01-05 09:00,1.5        the data: the first row that looks like the later ones

An *index* here counts the rows of the sample, which has no empty ones. A *line* counts the file's, from 1.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from sensieve.core.errors import InputError
from sensieve.formats.files.options import NO_HEADER, ReadOptions
from sensieve.formats.files.tables.cell_kinds import CellKind, kind_of
from sensieve.formats.files.tables.table import Row, Table, distinct, in_frames
from sensieve.formats.names import find

SAMPLE_ROWS = 400
COMMENT = re.compile(r"\s*(#(?!N/A|NAME\?|(?:DIV/0|VALUE|REF|NUM|NULL)!)|//)")  # but not a spreadsheet's error
END_OF_TITLES = "***End_of_Header***"  # LabVIEW's titles hold dates and numbers

_DATA_KINDS = (CellKind.NUMBER, CellKind.DATE)


class _SampleRow(NamedTuple):
    """One of a file's first rows that are not empty."""

    line: int
    cells: list[str]
    kinds: list[CellKind]

    @property
    def filled(self) -> int:
        """The number of cells that are not empty."""
        return len(self.kinds) - self.kinds.count(CellKind.EMPTY)

    @property
    def data_cells(self) -> int:
        """The number of cells that hold a number or a date."""
        return sum(map(self.kinds.count, _DATA_KINDS))

    @property
    def width(self) -> int:
        return _width(self.cells)

    @property
    def is_comment(self) -> bool:
        return COMMENT.match(self.cells[0]) is not None

    @property
    def has_comment_text(self) -> bool:
        """Like `is_comment`, but false for a lone #, which may be the name of a column of row numbers."""
        return self.is_comment and len(self.cells[0].strip()) > 1

    def has(self, kind: CellKind, column: int) -> bool:
        return column < len(self.kinds) and self.kinds[column] is kind


class _Header(NamedTuple):
    line: int | None  # None if there is no header
    names: list[str]
    first_data_line: int


class _DataStart(NamedTuple):
    row: int  # an index; the sample's length if no row looks like data
    date_column: int | None  # if the data was told by its dates


class _KeyColumn(NamedTuple):
    """A column that is filled with numbers or with dates, by which the data can be told from the titles."""

    column: int
    kind: CellKind


class _Merit(NamedTuple):
    """How much a row looks like the header. These are compared in order, and a greater one is better."""

    is_wide: bool  # a title fills too few columns
    is_plain: bool  # it is no comment, and has no date
    has_known_name: bool
    filled: int


def table_of(
    label: str, stem: str, rows: Callable[[], Iterator[Row]], options: ReadOptions, known_names: Sequence[str]
) -> Table:
    """Return the table under the header of these rows. Each call of `rows` must start a new pass over them.

    `known_names` are what a header may be known by.

    >>> rows = [(1, ["Site export"]), (2, ["time", "flow"]), (3, ["UTC", "l/s"]), (4, ["2026-01-05", "1.5"])]
    >>> rows += [(5, ["2026-01-06", "2.5"])]
    >>> table = table_of("in.csv", "in", lambda: iter(rows), ReadOptions(), ["time"])
    >>> table.names, table.how
    (['time', 'flow'], ['header on line 2', '2 other lines before the readings'])
    """
    sample = _sample(rows(), SAMPLE_ROWS + (options.header_line or 0))
    if not sample:
        raise InputError(f"{label}: the file is empty")
    header = _find_header(label, sample, options, known_names)
    return Table(
        label,
        stem,
        header.names,
        frames=lambda: in_frames(label, header.names, _data_rows(rows(), header)),
        how=_notes(sample, header),
        has_header=header.line is not None,
    )


def _sample(rows: Iterator[Row], count: int) -> list[_SampleRow]:
    filled_rows = ((line, cells) for line, cells in rows if any(map(str.strip, cells)))
    return [_SampleRow(line, cells, list(map(kind_of, cells))) for line, cells in islice(filled_rows, count)]


def _data_rows(rows: Iterator[Row], header: _Header) -> Iterator[Row]:
    """Yield the rows of data. Comments of another width are left out, since they may hold separators of their own."""
    first_data_line = header.first_data_line
    width = len(header.names)
    for row in rows:
        line, cells = row
        is_odd_comment = len(cells) != width and cells and COMMENT.match(cells[0])
        if line >= first_data_line and not is_odd_comment:
            yield row


def _notes(sample: list[_SampleRow], header: _Header) -> list[str]:
    """Return what the user is told about the header. There is nothing to tell if only the data follows it."""
    passed_over = [row for row in sample if row.line < header.first_data_line and row.line != header.line]
    notes = []
    if header.line is None:
        notes.append("no header")
    elif passed_over:
        notes.append(f"header on line {header.line}")
    if passed_over:
        noun = "line" if len(passed_over) == 1 else "lines"
        notes.append(f"{len(passed_over)} other {noun} before the readings")
    return notes


def _find_header(label: str, sample: list[_SampleRow], options: ReadOptions, known_names: Sequence[str]) -> _Header:
    # 1. Find where the data surely has begun.
    after_titles = _after_marked_titles(sample)
    data = _data_start(sample, after_titles)

    # 2. Choose the header among the rows before that, unless the user has.
    if options.header_line == NO_HEADER:
        return _without_header(sample)
    if options.header_line is None:
        header = _best_header(sample[after_titles : data.row], sample[data.row :], known_names)
    else:
        header = _row_on_line(label, sample, options.header_line)
    if header is None:
        return _without_header(sample[data.row :] or sample)

    # 3. Pass over the rows of units.
    cells = list(header.cells)
    if header.has_comment_text:
        cells[0] = COMMENT.sub("", cells[0], 1)
    first_data_line = _first_data_line(sample, header, data, unit_rows=options.unit_rows)
    return _Header(header.line, distinct(cells[: _width(cells)]), first_data_line)


def _after_marked_titles(sample: list[_SampleRow]) -> int:
    """Return the index after the last END_OF_TITLES, or 0."""
    after = 0
    for index, row in enumerate(sample[:-1]):
        if END_OF_TITLES in row.cells[0]:
            after = index + 1
    return after


def _data_start(sample: list[_SampleRow], after_titles: int) -> _DataStart:
    """Find the first row that looks like the later ones in the column that they fill best."""
    rows = sample[after_titles:]
    later_rows = rows[len(rows) // 2 :]
    key = _key_column(later_rows)
    if key is None:
        return _DataStart(len(sample), date_column=None)
    date_column = key.column if key.kind is CellKind.DATE else None
    usual_length = _median([len(row.cells) for row in later_rows])

    for index, row in enumerate(rows, after_titles):
        if not row.has(key.kind, key.column) or len(row.cells) < min(usual_length, 2):
            continue
        # A date among the titles, such as that of the export, is not followed by another.
        is_last = index + 1 == len(sample)
        next_is_alike = is_last or sample[index + 1].has(key.kind, key.column)
        is_full = len(row.cells) == usual_length and row.data_cells >= 2
        if next_is_alike or is_full:
            return _DataStart(index, date_column)
    return _DataStart(len(sample), date_column)


def _key_column(rows: list[_SampleRow]) -> _KeyColumn | None:
    """Return the first column that has most dates, or else most numbers. It must have them in half of the rows."""
    columns = range(max(len(row.cells) for row in rows))
    for kind in CellKind.DATE, CellKind.NUMBER:
        counts = [_count_with(kind, column, rows) for column in columns]
        if 2 * max(counts) >= len(rows):
            return _KeyColumn(counts.index(max(counts)), kind)
    return None


def _count_with(kind: CellKind, column: int, rows: list[_SampleRow]) -> int:
    return sum(1 for row in rows if row.has(kind, column))


def _best_header(
    candidates: list[_SampleRow], data_rows: list[_SampleRow], known_names: Sequence[str]
) -> _SampleRow | None:
    """Return the candidate that looks most like a header, if it does so enough. Of equals, it is the first."""
    if not candidates:
        return None
    usually_filled = _median([row.filled for row in data_rows or candidates])
    best = max(candidates, key=lambda row: _merit(row, usually_filled, known_names))
    merit = _merit(best, usually_filled, known_names)

    if merit.is_plain:
        is_header = merit.is_wide or not data_rows
    else:  # such as "# time,flow"
        names_every_column = CellKind.DATE not in best.kinds and best.filled == usually_filled and usually_filled > 3
        is_header = merit.is_wide and (merit.has_known_name or names_every_column)
    return best if is_header else None


def _merit(row: _SampleRow, usually_filled: int, known_names: Sequence[str]) -> _Merit:
    """A header may leave one column without a name; but of two columns, only the first."""
    has_known_name = find(row.cells, *known_names) is not None
    fills_enough = row.filled >= max(usually_filled - 1, min(usually_filled, 2))
    lacks_only_first = row.filled == usually_filled - 1 and row.has(CellKind.EMPTY, column=0)
    return _Merit(
        is_wide=fills_enough or lacks_only_first or (has_known_name and row.filled > 1),
        is_plain=not row.has_comment_text and CellKind.DATE not in row.kinds,
        has_known_name=has_known_name,
        filled=row.filled,
    )


def _row_on_line(label: str, sample: list[_SampleRow], line: int) -> _SampleRow:
    for row in sample:
        if row.line == line:
            return row
    raise InputError(f"{label}: line {line} is empty or beyond the end", fix="correct --header-line")


def _without_header(data_rows: list[_SampleRow]) -> _Header:
    """Return numbered names for the columns of these rows."""
    first = data_rows[0]
    widths = [row.width for row in data_rows if not row.is_comment]
    width = max(widths, default=first.width)
    return _Header(None, distinct([""] * width), first.line)


def _first_data_line(sample: list[_SampleRow], header: _SampleRow, data: _DataStart, *, unit_rows: bool) -> int:
    """Return the line of the first row after the header that is neither a comment nor a row of units."""
    after_header = sample.index(header) + 1
    first = after_header
    if data.row < len(sample):  # a table of words alone has no rows of units
        while first < data.row and not _is_data(sample[first], data.date_column, unit_rows=unit_rows):
            first += 1
    return sample[first].line if first < len(sample) else header.line + 1


def _is_data(row: _SampleRow, date_column: int | None, *, unit_rows: bool) -> bool:
    """Rows of units end at the first that has a number or a date, and a digit in the column of dates."""
    if row.is_comment:
        return False
    if not unit_rows:
        return True
    if not row.data_cells:
        return False
    if date_column is None:
        return True
    return date_column < len(row.cells) and any(map(str.isdigit, row.cells[date_column]))


def _width(cells: Sequence[str]) -> int:
    """Return the number of cells up to the last that is not empty."""
    return max(number for number, cell in enumerate(cells, 1) if cell.strip())


def _median(counts: list[int]) -> int:
    return sorted(counts)[len(counts) // 2]
