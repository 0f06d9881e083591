"""Opens any file of rows and columns as a table of text cells, which is read a chunk at a time.

Formats whose cells have types become text too, so that one set of rules reads every file.
"""

import warnings
from collections.abc import Sequence
from pathlib import Path

from sensieve.core.errors import FileWarning
from sensieve.formats.files.options import ReadOptions
from sensieve.formats.files.tables import delimited, json_objects, spreadsheets, typed
from sensieve.formats.files.tables.encodings import WESTERN
from sensieve.formats.files.tables.input_file import ZIP_MARK, InputFile
from sensieve.formats.files.tables.table import Chunk, Table

_PARQUET_MARK = b"PAR1"
_XLS_MARK = b"\xd0\xcf\x11\xe0"  # xlsx and ods are zip archives


def open_table(
    path: Path, options: ReadOptions, known_names: Sequence[str] = (), *, encoding_fix: str = "set --encoding"
) -> Table:
    """Open a file in the format that its content shows.

    A row that holds one of `known_names` is preferred as the header.
    `encoding_fix` is what a warning advises if the encoding had to be guessed.
    """
    file = InputFile(path)
    if file.head.startswith(_PARQUET_MARK):
        return typed.read_parquet(file)
    if file.head.startswith((ZIP_MARK, _XLS_MARK)):
        return spreadsheets.read(file, options, known_names)

    file.find_encoding(options.encoding)
    table = json_objects.read(file) if json_objects.is_json(file) else delimited.read(file, options, known_names)
    table.encoding = file.encoding.name
    if file.encoding.has_stray_bytes:
        table.doubts.append(f"{file.label}: a few bytes are not UTF-8, and were replaced")
    if file.encoding.is_guess:
        guess = f"its text was taken for {table.encoding}"
        table.doubts.append(f"{file.label}: {guess}; if the names look wrong, {encoding_fix}")
    return table


def read_whole(path: Path, known_names: Sequence[str], *, unit_rows: bool = False) -> Chunk:
    """Return all the rows of a small table, such as that of sensors, labels, days or a curve.

    No option applies to such a table. Its warnings are given as `FileWarning`s.
    """
    encoding_fix = "save it as UTF-8"
    table = open_table(path, ReadOptions(unit_rows=unit_rows), known_names, encoding_fix=encoding_fix)
    whole = table.whole()

    # So few words are little evidence for an encoding, and ids must match those of the readings.
    is_delimited = table.separator is not None
    if is_delimited and table.encoding == WESTERN:
        table.doubts.append(f"{table.label}: its text was taken for {WESTERN}; if names look wrong, {encoding_fix}")
    for warning in (*table.doubts, *table.warnings):
        warnings.warn(warning, FileWarning, stacklevel=2)
    return whole
