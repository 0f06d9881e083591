"""Reads workbooks: xlsx, xls and ods."""

from collections.abc import Sequence
from datetime import datetime, time, timedelta
from typing import Any

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook

from sensieve.core.errors import InputError
from sensieve.core.text import counted
from sensieve.formats.files.options import ReadOptions
from sensieve.formats.files.tables import header
from sensieve.formats.files.tables.input_file import InputFile
from sensieve.formats.files.tables.table import Row, Table

_HALF_A_MILLISECOND = timedelta(microseconds=500)
_WHOLE_NUMBER_LIMIT = 1e19  # below this, a whole number is written with all its digits


def read(file: InputFile, options: ReadOptions, known_names: Sequence[str]) -> Table:
    """Read one sheet into memory: the one that the options name, or else the one with most rows."""
    try:
        with file.uncompressed_path().open("rb") as stream, CalamineWorkbook.from_filelike(stream) as book:
            sheet = _choose_sheet(file.label, book, options.sheet)
            other_sheets = len(book.sheet_names) - 1
            rows = _rows(sheet)
    except (CalamineError, ValueError) as error:
        raise InputError(f"{file.label}: neither a workbook nor an archive of one file ({error})") from None

    table = header.table_of(file.label, file.stem, lambda: iter(rows), options, known_names)
    note = f'sheet "{sheet.name}"'
    if other_sheets:
        note += f", not the {counted(other_sheets, 'other')}"
    table.how.insert(0, note)
    return table


def _choose_sheet(label: str, book: CalamineWorkbook, given: str | None) -> CalamineSheet:
    if given is not None and given not in book.sheet_names:
        raise InputError(f'{label}: there is no sheet "{given}"', fix=f"it has {', '.join(book.sheet_names)}")
    names = [given] if given else book.sheet_names
    return max(map(book.get_sheet_by_name, names), key=lambda sheet: sheet.height)


def _rows(sheet: CalamineSheet) -> list[Row]:
    typed_rows = sheet.to_python(skip_empty_area=False)  # so that rows keep their numbers
    return [(line, list(map(_as_text, cells))) for line, cells in enumerate(typed_rows, 1)]


def _as_text(cell: Any) -> str:
    if cell is None:
        return ""
    if isinstance(cell, datetime):
        # It is stored as a fraction of a day, so a whole second may be a hair short. Round it.
        return (cell + _HALF_A_MILLISECOND).isoformat(timespec="milliseconds")
    if isinstance(cell, time):
        return cell.isoformat()
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < _WHOLE_NUMBER_LIMIT:
        return str(int(cell))
    return str(cell)
