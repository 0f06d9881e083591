"""The `--sensors` file: a `sensor_id` column and any attributes."""

from pathlib import Path

from sensieve.config import NAMES_ARE_TEXT, Attributes
from sensieve.core.errors import InputError
from sensieve.core.limits import LARGEST_VALUE
from sensieve.core.times import find_zone
from sensieve.formats.files.infer import numbers
from sensieve.formats.files.tables import read_whole
from sensieve.formats.names import key_of


def read_sensor_table(path: Path) -> dict[str, Attributes]:
    """A column of numbers is a quantity, and any other a category."""
    table = read_whole(path, ["sensor_id"])
    id_column = table.find("sensor_id")
    if id_column is None:
        raise InputError(f'{path}: the header must name a "sensor_id" column, as in sensor_id,site,use')
    ids = table.cells[id_column]
    if ids.null_count():
        raise InputError(f"{table.first(ids.is_null(), id_column)} is not a sensor id; name a sensor in every row")
    repeated = ~ids.is_first_distinct() & table.cells[table.names].is_unique()
    if repeated.any():
        raise InputError(f"{table.first(repeated, id_column)} is listed twice with different attributes; keep one row")

    sensors: dict[str, Attributes] = {sensor_id: {} for sensor_id in ids}
    for column in table.names:
        if column == id_column:
            continue
        name = key_of(column) if key_of(column) in (*NAMES_ARE_TEXT, "unit", "machine") else column
        cells = table.cells[column]
        quantities = numbers.parse(cells, numbers.spelling_of(cells))
        cells = cells if name in NAMES_ARE_TEXT or numbers.is_other_text(cells, quantities).any() else quantities
        for zone in cells.drop_nulls().unique(maintain_order=True) if name == "timezone" else ():
            try:
                find_zone(zone)
            except ValueError as error:
                raise InputError(f"{table.place(cells == zone)}: {error}") from None
        for sensor_id, cell in zip(ids, cells, strict=True):
            if isinstance(cell, str) or (cell is not None and abs(cell) <= LARGEST_VALUE):
                sensors[sensor_id][name] = cell
    return sensors
