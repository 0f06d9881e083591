"""Reads CSV and its kin, and guesses their separator."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from sensieve.core.errors import InputError
from sensieve.formats.files.options import ReadOptions
from sensieve.formats.files.tables import header
from sensieve.formats.files.tables.cell_kinds import CellKind, kind_of
from sensieve.formats.files.tables.encodings import UTF_8
from sensieve.formats.files.tables.input_file import InputFile
from sensieve.formats.files.tables.table import Row, Table

# Of two that fit equally the first is taken, since the later ones also occur within cells.
SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}

_SPELLED_OUT = {"tab": "\t", "\\t": "\t", "space": " "}  # in --separator
_DECLARATION = re.compile(r'(?i)"?sep=(?P<separator>.)"?\s*')  # Excel's first line
_BETWEEN_DATE_AND_TIME = re.compile(r"(?<=\d) +(?=\d\d?:\d\d)")


class _Fit(NamedTuple):
    """How well a separator splits some lines. A greater one is better."""

    is_convincing: bool
    points: int


def read(file: InputFile, options: ReadOptions, known_names: Sequence[str]) -> Table:
    """Open a file of separated cells, whose encoding has been found."""
    sample = list(islice(file.lines(), header.SAMPLE_ROWS))
    declared = _declared_separator(sample)
    separator = _given_separator(options) or declared or guess_separator(sample)
    rows_to_skip = 1 if declared else 0

    # Under a header with one name for both, a space between a date and its time separates nothing.
    joins_times = separator == " " and len(sample) > 1 and len(sample[0].split()) != len(sample[-1].split())

    def rows() -> Iterator[Row]:
        all_rows = _rows(file.label, file.lines(), separator, joins_times=joins_times)
        return islice(all_rows, rows_to_skip, None)

    table = header.table_of(file.label, file.stem, rows, options, known_names)
    table.how = _notes(file, separator) + table.how
    table.separator = separator
    table.progress = lambda: file.progress
    return table


def guess_separator(sample: Sequence[str]) -> str:
    """Return the separator that gives most lines the same number of cells, and more than one.

    >>> guess_separator(["time;flow", "09:00;1,5", "10:00;2"])
    ';'
    """
    lines = [line for line in sample if line.strip() and not header.COMMENT.match(line)] or sample
    fits = {separator: _fit(lines, separator) for separator in SEPARATORS}
    best = max(fits, key=lambda separator: fits[separator])
    if fits[best].is_convincing:
        return best
    if best == " " and any(map(_ends_in_number, lines)):
        return best
    return ","


def _fit(lines: Sequence[str], separator: str) -> _Fit:
    try:
        widths = [len(cells) for _, cells in _rows("", lines, separator)]
    except InputError:  # the sample may end within a quoted cell
        widths = [len(line.split(separator)) for line in lines]

    later_widths = Counter(widths[len(widths) // 2 :])  # past any titles
    usual_width = max(later_widths, key=lambda width: later_widths[width], default=0)
    split_widths = [width for width in widths if width > 1]
    splits_most = 2 * len(split_widths) > len(widths) or usual_width > 1

    # A line that is split gets a point, and half a point more if it has the usual width.
    # So a row that is cut short still counts: a decimal comma makes more lines differ than that.
    points = len(split_widths) + split_widths.count(usual_width) // 2
    return _Fit(is_convincing=splits_most and separator != " ", points=points)


def _ends_in_number(line: str) -> bool:
    words = line.split()
    return bool(words) and kind_of(words[-1]) is CellKind.NUMBER


def _declared_separator(sample: Sequence[str]) -> str | None:
    declaration = _DECLARATION.fullmatch(sample[0]) if sample else None
    return declaration["separator"] if declaration else None


def _given_separator(options: ReadOptions) -> str | None:
    if not options.separator:
        return None
    separator = _SPELLED_OUT.get(options.separator, options.separator)
    if len(separator) != 1 or separator in '"\r\n':
        raise InputError("--separator must be one character, tab or space")
    return separator


def _notes(file: InputFile, separator: str) -> list[str]:
    """Return what the user is told about the file's form."""
    notes = []
    if file.compression:
        notes.append(file.compression)
    if file.encoding.name != UTF_8:
        notes.append(file.encoding.name)
    notes.append(SEPARATORS.get(separator, f'"{separator}"'))
    return notes


def _rows(label: str, lines: Iterable[str], separator: str, *, joins_times: bool = False) -> Iterator[Row]:
    """Yield each row with the line that it starts on. A quoted cell may span several lines."""
    if separator == " ":
        if joins_times:
            lines = (_BETWEEN_DATE_AND_TIME.sub("T", text) for text in lines)
        lines = (text.strip(" \n") + "\n" for text in lines)

    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            # A cell that took in whole rows, up to the end of a line, was never closed.
            if reader.line_num > line and any(cell.endswith("\n") and separator in cell for cell in cells):
                raise _unclosed_quote(label, line)
            yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise _unclosed_quote(label, line) from None


def _unclosed_quote(label: str, line: int) -> InputError:
    cause = f"{label} line {line}: a quotation mark is never closed"
    return InputError(cause, fix="remove it, or double it within a quoted cell")
