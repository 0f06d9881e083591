"""What every format becomes: named columns of trimmed text, in which each row remembers its line."""

import gc
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice, zip_longest

import polars as pl

from sensieve.core.errors import InputError
from sensieve.formats.names import find

LINE = "\0line"  # the column of line numbers; no header can hold this name
CHUNK_CELLS = 200_000
FEWEST_CHUNK_ROWS = 100
CACHED_CHUNKS = 2  # every guess looks at the start of a table, so that is read only once
CELL_LENGTH_SHOWN = 60  # in a message

_AROUND_NAMES = " \t\n\xa0\u200b\ufeff\0"
_AROUND_CELLS = " \t\n\r\xa0\u200b\ufeff\x1a\0"

Row = tuple[int, list[str]]  # its line and its cells; a plain tuple, since one is made for every line of a file


@dataclass(frozen=True)
class Chunk:
    """Some consecutive rows of a table.

    >>> chunk = Chunk("in.csv", ["Flow"], pl.DataFrame({"Flow": ["1.5", "ERR"], LINE: [2, 3]}))
    >>> chunk.find("flow")
    'Flow'
    >>> chunk.quote_first(pl.Series([False, True]), "Flow")
    'in.csv line 3: "ERR"'
    """

    label: str  # what messages call the file
    names: list[str]
    cells: pl.DataFrame  # the named columns and LINE; an empty cell is null
    line_noun: str = "line"  # or "row", in a format that has no lines

    def find(self, *keys: str) -> str | None:
        """Return the column whose name spells one of these keys, or None."""
        return find(self.names, *keys)

    def first_place(self, wrong: pl.Series) -> str:
        """Return the file and the line of the first row where `wrong` is true, for a message."""
        line = self.cells[LINE][_first_true(wrong)]
        return f"{self.label} {self.line_noun} {line}"

    def quote_first(self, wrong: pl.Series, column: str | pl.Series) -> str:
        """Return where the first wrong cell of a column is and what it holds, for a message."""
        cells = self.cells[column] if isinstance(column, str) else column
        cell = cells[_first_true(wrong)] or ""
        return f'{self.first_place(wrong)}: "{cell[:CELL_LENGTH_SHOWN]}"'


@dataclass
class Table:
    """An opened file or frame. The reader of each format makes one, and it can be passed over any number of times."""

    label: str  # what messages call the file
    stem: str  # names a lone column that has no header
    names: list[str]  # of the columns; they are distinct
    frames: Callable[[], Iterator[pl.DataFrame]]  # each call is a new pass; a frame has the named columns and LINE
    how: list[str]  # what was found out, for people
    progress: Callable[[], float] = lambda: 1.0  # the share that the latest pass has read
    line_noun: str = "line"
    has_header: bool = True
    separator: str | None = None  # only CSV and its kin have one
    encoding: str | None = None  # only text has one
    warnings: list[str] = field(default_factory=list)  # of the latest pass
    doubts: list[str] = field(default_factory=list)  # warnings about the encoding
    file: object = None  # referred to here if it has a temporary copy that must last as long as the table
    _first_chunks: list[Chunk] | None = None

    def chunks(self) -> Iterator[Chunk]:
        """Yield the table from its start, without its empty rows."""
        if self._first_chunks is None:
            later_chunks = self._read()
            self._first_chunks = list(islice(later_chunks, CACHED_CHUNKS))
        else:
            later_chunks = islice(self._read(), CACHED_CHUNKS, None)  # reads nothing until it is asked

        yield from self._first_chunks
        if len(self._first_chunks) == CACHED_CHUNKS:
            yield from later_chunks

    def whole(self) -> Chunk:
        """Return all rows as one chunk, which may be empty."""
        empty = pl.DataFrame(schema={**dict.fromkeys(self.names, pl.String), LINE: pl.Int64})
        parts = [chunk.cells for chunk in self.chunks()]
        return Chunk(self.label, self.names, pl.concat([empty, *parts]), self.line_noun)

    def _read(self) -> Iterator[Chunk]:
        trimmed = pl.exclude(LINE).str.strip_chars(_AROUND_CELLS).replace("", None)
        has_a_cell = pl.any_horizontal(pl.exclude(LINE).is_not_null())
        for frame in self.frames():
            cells = frame.with_columns(trimmed).filter(has_a_cell)
            if len(cells):
                yield Chunk(self.label, self.names, cells, self.line_noun)


def distinct(names: Sequence[str]) -> list[str]:
    """Return a usable name for each column. One with no name is called by its number, and a repeat is numbered.

    >>> distinct(["time", "", "flow", " flow"])
    ['time', 'column 2', 'flow', 'flow (2)']
    """
    seen: Counter[str] = Counter()
    result = []
    for number, given in enumerate(names, 1):
        base = given.strip(_AROUND_NAMES) or f"column {number}"
        is_polars_pattern = base == "*" or (base.startswith("^") and base.endswith("$"))
        if is_polars_pattern:
            base = f"({base})"

        name = base
        while seen[name]:
            seen[base] += 1
            name = f"{base} ({seen[base]})"
        seen[name] += 1
        result.append(name)
    return result


def rows_per_chunk(column_count: int) -> int:
    return max(CHUNK_CELLS // column_count, FEWEST_CHUNK_ROWS)


def in_frames(label: str, names: Sequence[str], rows: Iterable[Row]) -> Iterator[pl.DataFrame]:
    """Yield the rows as frames of a chunk's size, with the named columns and LINE."""
    remaining = iter(rows)
    while True:
        # Rows make no cycles, and the collector's passes over so many new lists would double the time.
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            frame = _next_frame(label, names, remaining)
        finally:
            if was_collecting:
                gc.enable()
        if frame is None:
            return
        yield frame


def _next_frame(label: str, names: Sequence[str], remaining: Iterator[Row]) -> pl.DataFrame | None:
    """Return the next rows as a frame, or None at the end. A short row is filled with empty cells."""
    rows = list(islice(remaining, rows_per_chunk(len(names))))
    if not rows:
        return None
    lines, cells = zip(*rows, strict=True)
    columns = list(zip_longest(*cells, fillvalue=""))
    _refuse_cells_beyond(len(names), label, lines, columns)

    while len(columns) < len(names):
        columns.append(("",) * len(lines))
    series = [pl.Series(name, column, pl.String) for name, column in zip(names, columns, strict=False)]
    return pl.DataFrame([*series, pl.Series(LINE, lines, pl.Int64)])


def _refuse_cells_beyond(width: int, label: str, lines: Sequence[int], columns: Sequence[Sequence[str]]) -> None:
    """Raise InputError if a cell lies beyond the header, since then its row's others may be in the wrong columns."""
    for number, column in enumerate(columns[width:], width + 1):
        for line, cell in zip(lines, column, strict=True):
            if cell.strip():
                raise InputError(
                    f'{label} line {line}: "{cell[:CELL_LENGTH_SHOWN]}" is in column {number}, which has no name',
                    fix="name every column, put a decimal comma in quotes, or set --separator or --header-line",
                )


def _first_true(marks: pl.Series) -> int:
    return int(marks.arg_true()[0])
