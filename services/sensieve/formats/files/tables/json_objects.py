"""Reads JSON: objects or arrays of them, one to a line or as one document. Each object is a row."""

import json
from collections.abc import Iterator
from itertools import islice
from typing import Any

from sensieve.core.errors import InputError
from sensieve.core.text import counted
from sensieve.formats.files.tables.input_file import InputFile
from sensieve.formats.files.tables.table import Row, Table, distinct, in_frames
from sensieve.formats.files.tables.typed import DEEPEST

HEAD_LINES = 10  # with HEAD_CHARACTERS, how far to look for the first key
HEAD_CHARACTERS = 200

_UNPREFIXED = ("context", "values", "fields", "tags")  # the keys under these stand alone
_AROUND_RECORDS = " \t\n\x1e"  # the last is the record separator of JSON text sequences

# Numbers keep their own text, so that neither nanoseconds nor an id loses a digit.
_decode = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str).decode

Cells = dict[str, str]  # one object, with nested keys joined by dots


def is_json(file: InputFile) -> bool:
    """Tell whether the text begins as an object does, or as an array of objects."""
    head = "".join(islice(file.lines(), HEAD_LINES))[:HEAD_CHARACTERS]
    without_spaces = "".join(head.split())
    return without_spaces.startswith(('{"', '[{"'))


def read(file: InputFile) -> Table:
    """Open a JSON file, whose encoding has been found. Every key that any object has is a column."""
    objects = _Objects(file)
    keys: dict[str, None] = {}  # distinct, and in order
    for _, cells in objects:
        keys |= dict.fromkeys(cells)
    if not keys:
        raise InputError(f"{file.label}: not readable as JSON Lines", fix="write one object on each line")
    names = distinct(list(keys))

    def rows() -> Iterator[Row]:
        for line, cells in objects:
            yield line, [cells.get(key, "") for key in keys]

    return Table(
        file.label,
        file.stem,
        names,
        frames=lambda: in_frames(file.label, names, rows()),
        how=["JSON"],
        progress=lambda: file.progress,
        warnings=objects.warnings,
    )


class _Objects:
    """A file's objects, each with its line. In one document, they are numbered instead."""

    def __init__(self, file: InputFile) -> None:
        self.warnings: list[str] = []  # of the latest whole pass; the table shares this list
        self._file = file
        self._document = None
        first_line = next(line for line in file.lines() if line.strip())
        if _parse(first_line) is None:
            self._document = _parse("".join(file.lines()))

    def __iter__(self) -> Iterator[tuple[int, Cells]]:
        if self._document is not None:
            yield from enumerate(self._document, 1)
            return

        bad_lines = []
        for line, text in enumerate(self._file.lines(), 1):
            objects = _parse(text) if text.strip() else []
            if objects is None:
                bad_lines.append(line)
                continue
            for cells in objects:
                yield line, cells

        self.warnings.clear()
        if bad_lines:
            skipped = counted(len(bad_lines), "such line")
            self.warnings.append(f"{self._file.label} line {bad_lines[0]}: not a JSON object; skipped {skipped}")


def _parse(text: str) -> list[Cells] | None:
    """Return the objects in this text, or None if it is not an object or an array of them.

    >>> _parse('{"time": 60, "pump": {"flow": 1.50}, "tags": {"site": "north"}}')
    [{'site': 'north', 'pump.flow': '1.50', 'time': '60'}]
    """
    try:
        decoded = _decode(text.strip(_AROUND_RECORDS))
        items = decoded if isinstance(decoded, list) else [decoded]
        objects = [_flatten(item, "", DEEPEST) for item in items]
        for cells in objects:
            "".join([*cells, *cells.values()]).encode()  # refuses half a surrogate pair, which JSON can spell
    except (ValueError, RecursionError, AttributeError):
        return None
    return objects


def _flatten(item: dict[str, Any], prefix: str, depth_left: int) -> Cells:
    """Return an object's cells, without its nulls and arrays. A nested key never replaces one that is there."""
    cells: Cells = {}
    for key, value in item.items():
        if isinstance(value, dict) and depth_left:
            inner_prefix = "" if key in _UNPREFIXED else f"{prefix}{key}."
            cells = _flatten(value, inner_prefix, depth_left - 1) | cells
        elif isinstance(value, str | bool):
            cells[prefix + key] = str(value)
    return cells
