"""Formats whose cells have types. They become text too, so that one set of rules reads every file."""

import json
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime, time, timedelta
from itertools import islice
from typing import Any

import polars as pl
from python_calamine import CalamineError, CalamineWorkbook

from sensieve.core.errors import InputError
from sensieve.core.text import counted
from sensieve.formats.files.options import ReadOptions
from sensieve.formats.files.tables import header
from sensieve.formats.files.tables.input_file import InputFile
from sensieve.formats.files.tables.table import CHUNK_CELLS, LINE, Row, Table, distinct, in_frames
from sensieve.formats.names import find, key_of

DEEPEST = 8  # of nested objects that become columns


def frame(label: str, stem: str, data: pl.LazyFrame, how: list[str]) -> Table:
    for _ in range(DEEPEST):
        for name, kind in data.collect_schema().items():
            if isinstance(kind, pl.Struct):
                data = data.with_columns(
                    pl.col(name).name.prefix_fields("" if name == "context" else f"{name}.")
                ).unnest(name)
    schema = {name: kind for name, kind in data.collect_schema().items() if not kind.is_nested() and kind != pl.Binary}
    names = distinct(list(schema))
    count = data.select(pl.len()).collect().item()
    if not names:
        raise InputError(f"{label}: there is no column of numbers, times or text")
    dated = find(schema, "date", "day") is not None  # then a duration called time is the time of day
    texts = [
        _as_text(pl.nth(data.collect_schema().names().index(name)), kind, clock=dated and key_of(name) == "time").alias(
            new
        )
        for (name, kind), new in zip(schema.items(), names, strict=True)
    ]
    step = max(CHUNK_CELLS // len(names), 100)
    done = [0]

    def frames() -> Iterator[pl.DataFrame]:
        done[0] = 0
        try:
            for part in data.select(texts).collect_batches(chunk_size=step):
                yield part.with_columns((pl.int_range(pl.len()) + done[0] + 1).alias(LINE))
                done[0] += len(part)
        except pl.exceptions.PolarsError as error:
            raise InputError(f"{label}: cannot be read: {error}") from None

    return Table(label, stem, names, frames, how, lambda: done[0] / max(count, 1), "row")


def _as_text(column: pl.Expr, kind: pl.DataType, *, clock: bool) -> pl.Expr:
    if isinstance(kind, pl.Datetime):
        return column.dt.to_string("%Y-%m-%dT%H:%M:%S%.f" + ("%:z" if kind.time_zone else ""))
    if isinstance(kind, pl.Duration):
        if clock:
            return (column.dt.total_microseconds() * 1000).cast(pl.Time, strict=False).dt.to_string("%H:%M:%S%.f")
        return (column.dt.total_microseconds() / 1e6).cast(pl.String)
    return column.cast(pl.String)


def parquet(source: InputFile) -> Table:
    try:
        table = frame(source.label, source.stem, pl.scan_parquet(source.as_file().resolve(), glob=False), ["Parquet"])
    except (pl.exceptions.PolarsError, OSError) as error:
        raise InputError(f"{source.label}: not readable as Parquet: {error}") from None
    table.source = source
    return table


def spreadsheet(source: InputFile, options: ReadOptions, names: Sequence[str]) -> Table:
    """Of several sheets, the one with most rows."""
    try:
        with source.as_file().open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
            if options.sheet is not None and options.sheet not in book.sheet_names:
                raise InputError(
                    f'{source.label}: there is no sheet "{options.sheet}"; it has {", ".join(book.sheet_names)}'
                )
            sheets = map(book.get_sheet_by_name, [options.sheet] if options.sheet else book.sheet_names)
            sheet = max(sheets, key=lambda each: each.height)
            others = len(book.sheet_names) - 1
            rows = [(line, list(map(_text, row))) for line, row in enumerate(sheet.to_python(skip_empty_area=False), 1)]
    except (CalamineError, ValueError) as error:
        raise InputError(f"{source.label}: neither a workbook nor an archive of one file ({error})") from None
    table = header.table_of(source.label, source.stem, lambda: iter(rows), options, names)
    table.how.insert(0, f'sheet "{sheet.name}"' + (f", not the {counted(others, 'other')}" if others else ""))
    return table


def _text(cell: Any) -> str:
    if isinstance(cell, datetime):  # stored as a fraction of a day, so a whole second may be a hair short
        cell += timedelta(microseconds=500)
        return str(cell.isoformat(timespec="milliseconds"))
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e19:
        return str(int(cell))
    return "" if cell is None else cell.isoformat() if isinstance(cell, time) else str(cell)


def is_json(source: InputFile) -> bool:
    start = "".join("".join(islice(source.lines(), 10))[:200].split())
    return start.startswith(('{"', '[{"'))


def json_lines(source: InputFile) -> Table:
    """Objects or arrays of them, one to a line or as one document. Nested keys are joined with dots."""
    names: dict[str, None] = {}
    warnings: list[str] = []
    objects = _json_objects(source, warnings)
    for _, flat in objects():
        names |= dict.fromkeys(flat)
    if not names:
        raise InputError(f"{source.label}: not readable as JSON Lines; write one object on each line")
    columns = distinct(list(names))

    def rows() -> Iterator[Row]:
        return ((line, [flat.get(name, "") for name in names]) for line, flat in objects())

    return Table(
        source.label,
        source.stem,
        columns,
        lambda: in_frames(source.label, columns, rows()),
        ["JSON"],
        lambda: source.progress,
        warnings=warnings,
    )


def _json_objects(source: InputFile, warnings: list[str]) -> Callable[[], Iterator[tuple[int, dict[str, str]]]]:
    # Numbers keep their own text, so that neither nanoseconds nor an id loses a digit.
    decode = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str).decode

    def parse(text: str) -> list[dict[str, str]] | None:
        try:
            items = decode(text.strip(" \t\n\x1e"))
            flat = [_flatten(item, "", DEEPEST) for item in (items if isinstance(items, list) else [items])]
            "".join(text for each in flat for pair in each.items() for text in pair).encode()
        except (ValueError, RecursionError, AttributeError):
            return None
        return flat

    first = next(line for line in source.lines() if line.strip())
    document = None if parse(first) is not None else parse("".join(source.lines()))

    def objects() -> Iterator[tuple[int, dict[str, str]]]:
        if document is not None:
            yield from enumerate(document, 1)
            return
        bad = []
        for line, text in enumerate(source.lines(), 1):
            if (flat := parse(text) if text.strip() else []) is None:
                bad.append(line)
            yield from ((line, each) for each in flat or ())
        warnings[:] = (
            [f"{source.label} line {bad[0]}: not a JSON object; skipped {counted(len(bad), 'such line')}"]
            if bad
            else []
        )

    return objects


def _flatten(item: dict[str, Any], prefix: str, depth: int) -> dict[str, str]:
    flat: dict[str, str] = {}
    for key, value in item.items():
        if isinstance(value, dict) and depth:
            flat = (
                _flatten(value, "" if key in ("context", "values", "fields", "tags") else f"{prefix}{key}.", depth - 1)
                | flat
            )
        elif isinstance(value, str | bool):
            flat[prefix + key] = str(value)
    return flat
