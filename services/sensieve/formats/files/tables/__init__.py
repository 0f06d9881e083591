"""Any file of rows and columns as a table of text cells, which is read a chunk at a time."""

import warnings
from collections.abc import Sequence
from pathlib import Path

from sensieve.core.errors import FileWarning
from sensieve.formats.files.options import ReadOptions
from sensieve.formats.files.tables import delimited, typed
from sensieve.formats.files.tables.encodings import WESTERN
from sensieve.formats.files.tables.input_file import InputFile
from sensieve.formats.files.tables.table import Chunk, Table

_SPREADSHEETS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def open_table(path: Path, options: ReadOptions, names: Sequence[str] = ()) -> Table:
    """The format is told by the content. A row that holds one of `names` is the header, if there is one."""
    source = InputFile(path)
    if source.head.startswith(b"PAR1"):
        return typed.parquet(source)
    if source.head.startswith(_SPREADSHEETS):
        return typed.spreadsheet(source, options, names)
    source.find_encoding(options.encoding)
    table = typed.json_lines(source) if typed.is_json(source) else delimited.read(source, options, names)
    table.doubts = [f"{source.label}: {source.doubt}"] if source.doubt else []
    return table


def read_whole(path: Path, names: Sequence[str], *, unit_rows: bool = False) -> Chunk:
    """For the small tables that describe sensors, labels, days and curves."""
    table = open_table(path, ReadOptions(unit_rows=unit_rows), names)
    whole = table.whole()
    if WESTERN in table.how:  # so few words are little evidence, and ids must match those of the readings
        table.doubts.append(f"{table.label}: its text was taken for {WESTERN}; if names look wrong, set --encoding")
    for warning in (*table.doubts, *table.warnings):
        warnings.warn(warning.replace("set --encoding", "save it as UTF-8"), FileWarning, stacklevel=2)
    return whole
