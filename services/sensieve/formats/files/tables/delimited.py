"""CSV and its kin."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

from sensieve.core.errors import InputError
from sensieve.formats.files.options import ReadOptions
from sensieve.formats.files.tables import header
from sensieve.formats.files.tables.input_file import InputFile
from sensieve.formats.files.tables.table import Row, Table

# Of two that fit equally the first is taken, since the later ones also occur within cells.
SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
_DECLARED = re.compile(r'(?i)"?sep=(.)"?\s*')  # Excel's first line
_DATE_AND_TIME = re.compile(r"(?<=\d) +(?=\d\d?:\d\d)")


def read(source: InputFile, options: ReadOptions, names: Sequence[str]) -> Table:
    sample = list(islice(source.lines(), header.SAMPLE_ROWS))
    declared = _DECLARED.fullmatch(sample[0]) if sample else None
    given = options.separator and _NAMES.get(options.separator, options.separator)
    if given and (len(given) != 1 or given in '"\r\n'):
        raise InputError("--separator must be one character, tab or space")
    separator = given or (declared[1] if declared else _guess(sample))
    # Under a header with one name for both, a space between a date and its time separates nothing.
    joined = separator == " " and len(sample) > 1 and len(sample[0].split()) != len(sample[-1].split())

    def rows() -> Iterator[Row]:
        return islice(_rows(source.label, source.lines(), separator, joined), bool(declared), None)

    table = header.table_of(source.label, source.stem, rows, options, names)
    found = [
        source.packing,
        source.encoding != "UTF-8" and source.encoding,
        SEPARATORS.get(separator, f'"{separator}"'),
    ]
    table.how[:0] = [each for each in found if each]
    table.separator = separator
    table.progress = lambda: source.progress
    return table


def _rows(label: str, lines: Iterable[str], separator: str, joined: bool = False) -> Iterator[Row]:
    if separator == " ":
        lines = ((_DATE_AND_TIME.sub("T", line) if joined else line).strip(" \n") + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    never_closed = "a quotation mark is never closed; remove it, or double it within a quoted cell"
    try:
        for cells in reader:
            if reader.line_num > line and any(cell.endswith("\n") and separator in cell for cell in cells):
                raise InputError(f"{label} line {line}: {never_closed}")
            yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(f"{label} line {line}: {never_closed}") from None


def _guess(sample: Sequence[str]) -> str:
    """The one that gives most lines the same number of cells, and more than one."""
    lines = [line for line in sample if line.strip() and not header.COMMENT.match(line)] or sample

    def fit(separator: str) -> tuple[bool, int]:
        try:
            rows = [cells for _, cells in _rows("", lines, separator)]
        except InputError:  # the sample may end within a quoted cell
            rows = [line.split(separator) for line in lines]
        later = Counter(map(len, rows[len(rows) // 2 :]))
        usual = later.most_common(1)[0][0] if later else 0
        most = 2 * sum(len(cells) > 1 for cells in rows) > len(rows) or usual > 1
        # Cells that are cut short still count: a decimal comma makes more lines differ than that.
        return most and separator != " ", sum(len(cells) > 1 for cells in rows) + sum(
            len(cells) == usual > 1 for cells in rows
        ) // 2

    best = max(SEPARATORS, key=fit)
    return (
        best
        if fit(best)[0]
        or (best == " " and any(header.kind_of(line.split()[-1]) == header.NUMBER for line in lines if line.split()))
        else ","
    )
