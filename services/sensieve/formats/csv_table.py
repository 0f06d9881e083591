"""A CSV file, perhaps gzipped, as a table of trimmed text cells that remember their line."""

import codecs
import csv
import gzip
import io
import zlib
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from sensieve.errors import InputError

LINE = "\0line"  # no header can hold this name
NO_VALUE = ["", "na", "n/a", "#n/a", "nan", "null", "none", "-"]
_SEPARATORS = ",;\t|"
_UTF16_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)


@dataclass(frozen=True)
class CsvTable:
    path: Path
    names: list[str]
    cells: pl.DataFrame  # the named columns and LINE; an empty cell is null

    def find(self, *keys: str) -> str | None:
        """The first column that goes by one of these names, in any letter case."""
        return next((name for key in keys for name in self.names if key_of(name) == key), None)

    def first(self, wrong: pl.Series, column: str) -> str:
        """Where the first wrong cell is and what it holds, for a message."""
        index = int(wrong.arg_true()[0])
        return f'{self.path} line {self.cells[LINE][index]}: "{(self.cells[column][index] or "")[:60]}"'

    def is_words(self, column: str) -> bool:
        """True if it has text, and no cell even begins like a number."""
        return bool(self.numbers(column)[1].any() and not self.cells[column].str.contains(r"^[-+.,]*\d").any())

    def numbers(self, column: str) -> tuple[pl.Series, pl.Series]:
        """The column as floats, null where it has none, and which of its cells hold other text."""
        text = self.cells[column]
        numbers = text.cast(pl.Float64, strict=False)
        return numbers, numbers.is_null() & ~text.fill_null("").str.to_lowercase().is_in(NO_VALUE)


def key_of(name: str) -> str:
    return name.casefold().replace(" ", "_").replace("-", "_")


def read_table(path: Path) -> CsvTable:
    text = _read_text(path)
    body = text.lstrip("\n ")
    if not body:
        raise InputError(f"{path}: the file is empty")
    header_line = 1 + text.count("\n", 0, len(text) - len(body))
    separator = max(_SEPARATORS, key=body.partition("\n")[0].count)
    try:
        names = [name.strip() for name in next(csv.reader(io.StringIO(body), delimiter=separator))]
        # One column more than the header has, to see cells that would otherwise be dropped unnoticed.
        columns = [str(number) for number in range(len(names) + 1)]
        cells = pl.read_csv(
            f"{separator.join(columns)}\n{body}".encode(),
            separator=separator,
            infer_schema=False,
            truncate_ragged_lines=True,
        )
    except (csv.Error, pl.exceptions.PolarsError):
        raise InputError(f"{path}: not readable as CSV; check for a quotation mark that is never closed") from None
    if repeated := [name for name, count in Counter(names).items() if name and count > 1]:
        raise InputError(f'{path} line {header_line}: two columns are called "{repeated[0]}"; rename one')

    breaks = pl.sum_horizontal(pl.all().str.count_matches("\n", literal=True)).fill_null(0)
    line = header_line + pl.int_range(pl.len()) + breaks.cum_sum() - breaks
    cells = cells.select(pl.all().str.strip_chars().replace("", None), line.alias(LINE))[1:]
    cells = cells.filter(pl.any_horizontal(pl.col(columns).is_not_null()))
    for column, name in zip(columns, [*names, ""], strict=True):
        if not name and cells[column].null_count() < len(cells):
            where = CsvTable(path, columns, cells).first(cells[column].is_not_null(), column)
            raise InputError(
                f"{where} is in column {int(column) + 1}, which has no name; "
                "the first line must name every column, and decimals take a point"
            )
    named = {column: name for column, name in zip(columns, names, strict=False) if name}
    return CsvTable(path, list(named.values()), cells[[*named, LINE]].rename(named))


def _read_text(path: Path) -> str:
    try:
        data = path.read_bytes()
        if data.startswith(b"\x1f\x8b"):
            data = gzip.decompress(data)
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise InputError(f"{path}: the gzip data is damaged or cut short; fetch the file again") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    try:
        text = data.decode("utf-16" if data.startswith(_UTF16_MARKS) else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = 1 + data.count(b"\n", 0, error.start)
        raise InputError(f"{path} line {line}: not UTF-8 text; save the file as CSV in UTF-8") from None
    if "\0" in text:
        raise InputError(f"{path}: not UTF-8 text, as it holds zero bytes; save the file as CSV in UTF-8")
    return text.replace("\r\n", "\n").replace("\r", "\n")
