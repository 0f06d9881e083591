"""Finds the header among a file's first rows, with the titles above it and the units below."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

from sensieve.core.errors import InputError
from sensieve.formats.files.options import ReadOptions
from sensieve.formats.files.tables.table import Row, Table, distinct, in_frames
from sensieve.formats.names import find

SAMPLE_ROWS = 400
COMMENT = re.compile(r"\s*(#(?!N/A|NAME\?|(?:DIV/0|VALUE|REF|NUM|NULL)!)|//)")  # but not a spreadsheet's error
_DATE = re.compile(
    r"(?i)^['\s]*(\w+[.,]? +)?(\d{1,4}[-/. 年]+(\d\d?|[^\W\d]{3,10})[-/., 月]+\d"
    r"|[^\W\d]{3,10}\.? \d\d?\w*,? +\d|\d{4}-\d\d\s*$|\d{8}T|\d\d[a-z]{3}\d\d)"
)
_NUMBER = re.compile(r"^['\s]*[-+−]?[.,]?\d[\d.,' \xa0\u202f]*([eE][-+]?\d+)?\s*$")
END_OF_TITLES = "***End_of_Header***"  # LabVIEW's titles hold dates and numbers
EMPTY, WORD, NUMBER, DATE = range(4)


@dataclass(frozen=True)
class _Header:
    line: int | None
    names: list[str]
    first_data_line: int


def table_of(
    label: str, stem: str, rows: Callable[[], Iterator[Row]], options: ReadOptions, names: Sequence[str]
) -> Table:
    """`names` are what a header may be known by."""
    line = options.header_line
    sample = list(islice((row for row in rows() if any(map(str.strip, row[1]))), SAMPLE_ROWS + (line or 0)))
    if not sample:
        raise InputError(f"{label}: the file is empty")
    header = _find(label, sample, line, names, units=options.unit_rows)

    def body() -> Iterator[Row]:
        for row in rows():
            # A comment may hold separators of its own.
            if row[0] >= header.first_data_line and not (
                len(row[1]) != len(header.names) and row[1] and COMMENT.match(row[1][0])
            ):
                yield row

    passed = [row[0] for row in sample if header.line != row[0] < header.first_data_line]
    how = ["no header"] if header.line is None else [f"header on line {header.line}"] * bool(passed)
    how += [f"{len(passed)} other line{'s' * (len(passed) > 1)} before the readings"] * bool(passed)
    return Table(
        label,
        stem,
        header.names,
        lambda: in_frames(label, header.names, body()),
        how,
        has_header=header.line is not None,
    )


def kind_of(cell: str) -> int:
    return EMPTY if not cell.strip() else DATE if _DATE.match(cell) else NUMBER if _NUMBER.match(cell) else WORD


def _find(label: str, sample: list[Row], line: int | None, names: Sequence[str], *, units: bool) -> _Header:
    kinds = [list(map(kind_of, cells)) for _, cells in sample]
    ended = max((index + 1 for index, (_, cells) in enumerate(sample[:-1]) if END_OF_TITLES in cells[0]), default=0)
    start, dated = _first_data_row(kinds[ended:])
    start += ended
    if line is None:
        chosen = _best_header(sample[ended:start], kinds[ended:], names)
        chosen = None if chosen is None else chosen + ended
    else:
        chosen = next((index for index, row in enumerate(sample) if row[0] == line), None)
        if line and chosen is None:
            raise InputError(f"{label}: line {line} is empty or beyond the end; correct --header-line")
    if chosen is None:
        first = 0 if line == 0 or start == len(sample) else start
        widths = [_width(cells) for _, cells in sample[first:] if not COMMENT.match(cells[0])]
        width = max(widths, default=_width(sample[first][1]))
        return _Header(None, distinct([""] * width), sample[first][0])
    # Rows of units end at the first that has a number or a date, and there are none in a table of words alone.
    after = range(chosen + 1, start if start < len(sample) else 0)

    def is_data(index: int) -> bool:
        cells = sample[index][1]
        timed = dated is None or any(map(str.isdigit, "".join(cells[dated : dated + 1])))
        return (not units or (max(kinds[index]) >= NUMBER and timed)) and not COMMENT.match(cells[0])

    first = next(filter(is_data, after), max(after.stop, chosen + 1))
    cells = list(sample[chosen][1])
    if len(cells[0].strip()) > 1:
        cells[0] = COMMENT.sub("", cells[0], 1) if COMMENT.match(cells[0]) else cells[0]
    first_line = sample[first][0] if first < len(sample) else sample[chosen][0] + 1
    return _Header(sample[chosen][0], distinct(cells[: _width(cells)]), first_line)


def _width(cells: Sequence[str]) -> int:
    return max(number for number, cell in enumerate(cells, 1) if cell.strip())


def _first_data_row(kinds: list[list[int]]) -> tuple[int, int | None]:
    """The first that looks like the later ones in the column that they fill best; and that column, if it has dates."""
    later = kinds[len(kinds) // 2 :]
    counts = [
        (2 * (filled := sum(row[column : column + 1] == [kind] for row in later)) >= len(later), kind, filled, -column)
        for column in range(max(map(len, later)))
        for kind in (NUMBER, DATE)
    ]
    common, kind, _, column = max(counts)
    if not common:
        return len(kinds), None
    fits = [row[-column : 1 - column] == [kind] for row in kinds]
    width = sorted(map(len, later))[len(later) // 2]
    # A date among the titles, such as that of the export, is not followed by another.
    start = next(
        (
            index
            for index, row in enumerate(kinds)
            if fits[index]
            and len(row) >= min(width, 2)
            and (fits[index + 1 : index + 2] != [False] or _is_full(row, width))
        ),
        len(kinds),
    )
    return start, -column if kind == DATE else None


def _is_full(row: list[int], width: int) -> bool:
    return len(row) == width and sum(kind >= NUMBER for kind in row) >= 2


def _best_header(rows: list[Row], kinds: list[list[int]], names: Sequence[str]) -> int | None:
    """The widest, and among those one with a known name. A title fills too few columns to be one."""
    later = sorted(sum(map(bool, row)) for row in kinds[len(rows) :] or kinds)
    filled = later[len(later) // 2]

    def merit(index: int) -> tuple[bool, bool, bool, int, int]:
        cells = rows[index][1]
        count = sum(map(bool, kinds[index]))
        wide = count >= max(filled - 1, min(filled, 2)) or (count == filled - 1 and not cells[0].strip())
        known = find(cells, *names) is not None
        comment = len(cells[0].strip()) > 1 and COMMENT.match(cells[0]) is not None
        return wide or (known and count > 1), not comment and DATE not in kinds[index], known, count, -index

    best = max(range(len(rows)), key=merit, default=None)
    if best is None:
        return None
    wide, plain, known, *_ = merit(best)
    known = known or (DATE not in kinds[best] and sum(map(bool, kinds[best])) == filled > 3)
    return best if (wide and (plain or known)) or (plain and len(rows) == len(kinds)) else None
