"""What every format becomes: named columns of trimmed text, in which each row remembers its line."""

import gc
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice, zip_longest

import polars as pl

from sensieve.core.errors import InputError
from sensieve.formats.names import find

LINE = "\0line"  # no header can hold this name
CHUNK_CELLS = 200_000

Row = tuple[int, list[str]]  # its line, and its cells


@dataclass(frozen=True)
class Chunk:
    label: str
    names: list[str]
    cells: pl.DataFrame  # the named columns and LINE; an empty cell is null
    unit: str = "line"

    def find(self, *keys: str) -> str | None:
        return find(self.names, *keys)

    def place(self, wrong: pl.Series) -> str:
        return f"{self.label} {self.unit} {self.cells[LINE][int(wrong.arg_true()[0])]}"

    def first(self, wrong: pl.Series, column: str | pl.Series) -> str:
        """Where the first wrong cell is and what it holds, for a message."""
        cells = self.cells[column] if isinstance(column, str) else column
        return f'{self.place(wrong)}: "{(cells[int(wrong.arg_true()[0])] or "")[:60]}"'


@dataclass
class Table:
    label: str
    stem: str  # names a lone column that has no header
    names: list[str]
    frames: Callable[[], Iterator[pl.DataFrame]]  # each call is a new pass
    how: list[str]  # what was found out, for people
    progress: Callable[[], float] = lambda: 1.0
    unit: str = "line"
    has_header: bool = True
    separator: str | None = None
    warnings: list[str] = field(default_factory=list)  # of the latest pass
    doubts: list[str] = field(default_factory=list)
    source: object = None  # held, if it has a temporary copy that must last
    _start: list[Chunk] | None = None  # the first two chunks, which each guess looks at

    def chunks(self) -> Iterator[Chunk]:
        """Without empty rows."""
        rest = None
        if self._start is None:
            self._start = list(islice(rest := self._read(), 2))
        yield from self._start
        if len(self._start) == 2:
            yield from rest or islice(self._read(), 2, None)

    def _read(self) -> Iterator[Chunk]:
        text = pl.exclude(LINE).str.strip_chars(" \t\n\r\xa0\u200b\ufeff\x1a\0").replace("", None)
        for frame in self.frames():
            cells = frame.with_columns(text).filter(pl.any_horizontal(pl.exclude(LINE).is_not_null()))
            if len(cells):
                yield Chunk(self.label, self.names, cells, self.unit)

    def whole(self) -> Chunk:
        empty = pl.DataFrame(schema={**dict.fromkeys(self.names, pl.String), LINE: pl.Int64})
        return Chunk(self.label, self.names, pl.concat([empty, *(chunk.cells for chunk in self.chunks())]), self.unit)


def distinct(names: Sequence[str]) -> list[str]:
    """A column with no name is called by its number, and a second of one name gets a 2."""
    seen: Counter[str] = Counter()
    result = []
    for number, given in enumerate(names, 1):
        name = base = given.strip(" \t\n\xa0\u200b\ufeff\0") or f"column {number}"
        if name == "*" or (name[0], name[-1]) == ("^", "$"):  # polars would take it for a pattern
            name = base = f"({name})"
        while seen[name]:
            seen[base] += 1
            name = f"{base} ({seen[base]})"
        seen[name] += 1
        result.append(name)
    return result


def in_frames(label: str, names: Sequence[str], rows: Iterable[Row]) -> Iterator[pl.DataFrame]:
    remaining = iter(rows)
    while True:
        # Rows make no cycles, and the collector's passes over so many new lists would double the time.
        collecting = gc.isenabled()
        gc.disable()
        try:
            frame = _frame(label, names, list(islice(remaining, max(CHUNK_CELLS // len(names), 100))))
        finally:
            if collecting:
                gc.enable()
        if frame is None:
            return
        yield frame


def _frame(label: str, names: Sequence[str], rows: list[Row]) -> pl.DataFrame | None:
    """Raises if a cell lies beyond the header, since then the row's others may be in the wrong columns."""
    if not rows:
        return None
    lines, cells = zip(*rows, strict=True)
    columns = list(zip_longest(*cells, fillvalue=""))
    for number, column in enumerate(columns[len(names) :], len(names) + 1):
        if (row := next((n for n, cell in enumerate(column) if cell.strip()), None)) is not None:
            raise InputError(
                f'{label} line {lines[row]}: "{column[row][:60]}" is in column {number}, which has no name; '
                "name every column, put a decimal comma in quotes, or set --separator or --header-line"
            )
    columns += [("",) * len(lines)] * (len(names) - len(columns))
    series = [pl.Series(name, column, pl.String) for name, column in zip(names, columns, strict=False)]
    return pl.DataFrame([*series, pl.Series(LINE, lines, pl.Int64)])
