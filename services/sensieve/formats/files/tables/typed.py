"""Reads data frames and Parquet, whose columns have types."""

from collections.abc import Iterator

import polars as pl

from sensieve.core.errors import InputError
from sensieve.formats.files.tables.input_file import InputFile
from sensieve.formats.files.tables.table import LINE, Table, distinct, rows_per_chunk
from sensieve.formats.names import find, key_of

DEEPEST = 8  # of nested objects that become columns


def read_parquet(file: InputFile) -> Table:
    """Open a Parquet file, which is read lazily."""
    try:
        data = pl.scan_parquet(file.uncompressed_path().resolve(), glob=False)
        table = from_frame(file.label, file.stem, data, how=["Parquet"])
    except (pl.exceptions.PolarsError, OSError) as error:
        raise InputError(f"{file.label}: not readable as Parquet: {error}") from None
    table.file = file
    return table


def from_frame(label: str, stem: str, data: pl.LazyFrame, how: list[str]) -> Table:
    """Return a frame as a table of text. The fields of a struct become columns; lists and bytes are left out.

    >>> data = pl.LazyFrame({"time": [60], "pump": [{"flow": 1.5}]})
    >>> table = from_frame("frame", "value", data, [])
    >>> table.whole().cells.select(table.names).to_dicts()
    [{'time': '60', 'pump.flow': '1.5'}]
    """
    data = _unnested(data)
    schema = data.collect_schema()
    usable = [name for name, kind in schema.items() if not kind.is_nested() and kind != pl.Binary]
    row_count = data.select(pl.len()).collect().item()
    if not usable:
        raise InputError(f"{label}: there is no column of numbers, times or text")

    names = distinct(usable)
    has_date = find(usable, "date", "day") is not None  # then a duration called time is the time of day
    places = {name: place for place, name in enumerate(schema)}
    texts = []
    for name, new_name in zip(usable, names, strict=True):
        column = pl.nth(places[name])  # by its place, since polars would take some names for patterns
        text = _as_text(column, schema[name], is_time_of_day=has_date and key_of(name) == "time")
        texts.append(text.alias(new_name))

    rows_done = 0

    def frames() -> Iterator[pl.DataFrame]:
        nonlocal rows_done
        rows_done = 0
        try:
            for part in data.select(texts).collect_batches(chunk_size=rows_per_chunk(len(names))):
                row_numbers = pl.int_range(pl.len()) + rows_done + 1
                yield part.with_columns(row_numbers.alias(LINE))
                rows_done += len(part)
        except pl.exceptions.PolarsError as error:
            raise InputError(f"{label}: cannot be read: {error}") from None

    return Table(label, stem, names, frames, how, progress=lambda: rows_done / max(row_count, 1), line_noun="row")


def _unnested(data: pl.LazyFrame) -> pl.LazyFrame:
    """Replace each struct by its fields, with names joined by dots. Those of `context` stand alone."""
    for _ in range(DEEPEST):
        for name, kind in data.collect_schema().items():
            if isinstance(kind, pl.Struct):
                prefix = "" if name == "context" else f"{name}."
                data = data.with_columns(pl.col(name).name.prefix_fields(prefix)).unnest(name)
    return data


def _as_text(column: pl.Expr, kind: pl.DataType, *, is_time_of_day: bool) -> pl.Expr:
    """Write times as in ISO 8601, and durations in seconds."""
    if isinstance(kind, pl.Datetime):
        offset = "%:z" if kind.time_zone else ""
        return column.dt.to_string(f"%Y-%m-%dT%H:%M:%S%.f{offset}")
    if isinstance(kind, pl.Duration):
        microseconds = column.dt.total_microseconds()
        if is_time_of_day:
            nanoseconds = microseconds * 1000
            return nanoseconds.cast(pl.Time, strict=False).dt.to_string("%H:%M:%S%.f")
        return (microseconds / 1e6).cast(pl.String)
    return column.cast(pl.String)
