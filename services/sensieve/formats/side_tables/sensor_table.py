"""Reads the `--sensors` file: a `sensor_id` column and any attributes."""

from pathlib import Path

import polars as pl

from sensieve.config import TEXT_ATTRIBUTES, Attributes
from sensieve.core.errors import InputError
from sensieve.core.limits import LARGEST_VALUE
from sensieve.core.times import find_zone
from sensieve.formats.files.infer import numbers
from sensieve.formats.files.tables import read_whole
from sensieve.formats.files.tables.table import Chunk
from sensieve.formats.names import key_of

KNOWN_ATTRIBUTES = (*TEXT_ATTRIBUTES, "unit", "machine")  # these have a meaning, so any letter case counts


def read_sensor_table(path: Path) -> dict[str, Attributes]:
    """Return each sensor's attributes. A column of numbers is a quantity, and any other a category."""
    table = read_whole(path, ["sensor_id"])
    id_column = table.find("sensor_id")
    if id_column is None:
        raise InputError(f'{path}: the header must name a "sensor_id" column, as in sensor_id,site,use')
    _check_ids(table, id_column)

    ids = table.cells[id_column]
    sensors: dict[str, Attributes] = {sensor_id: {} for sensor_id in ids}
    for column in table.names:
        if column == id_column:
            continue
        name = key_of(column) if key_of(column) in KNOWN_ATTRIBUTES else column
        cells = table.cells[column]
        if name == "timezone":
            _check_zones(table, cells)
        if name not in TEXT_ATTRIBUTES:
            cells = _as_numbers_if_all_are(cells)

        for sensor_id, cell in zip(ids, cells, strict=True):
            if isinstance(cell, str) or (cell is not None and abs(cell) <= LARGEST_VALUE):
                sensors[sensor_id][name] = cell
    return sensors


def _check_ids(table: Chunk, id_column: str) -> None:
    """Every row must name a sensor. One may be listed twice only with the same attributes."""
    ids = table.cells[id_column]
    if ids.null_count():
        cause = f"{table.quote_first(ids.is_null(), id_column)} is not a sensor id"
        raise InputError(cause, fix="name a sensor in every row")

    conflicting = ~ids.is_first_distinct() & table.cells[table.names].is_unique()
    if conflicting.any():
        cause = f"{table.quote_first(conflicting, id_column)} is listed twice with different attributes"
        raise InputError(cause, fix="keep one row")


def _check_zones(table: Chunk, cells: pl.Series) -> None:
    for zone in cells.drop_nulls().unique(maintain_order=True):
        try:
            find_zone(zone)
        except ValueError as error:
            raise InputError(f"{table.first_place(cells == zone)}: {error}") from None


def _as_numbers_if_all_are(cells: pl.Series) -> pl.Series:
    quantities = numbers.parse(cells, numbers.spelling_of(cells))
    has_text = numbers.is_other_text(cells, quantities).any()
    return cells if has_text else quantities
