"""Signs that a file may have been read otherwise than it was meant, though nothing in it is wrong."""

import re
from collections.abc import Iterator

import polars as pl

from sensieve.core.times import ZONES
from sensieve.formats.files.infer.id_columns import MOST_REPEATED, repeated_share
from sensieve.formats.files.infer.layout import Layout
from sensieve.formats.files.options import OptionNames
from sensieve.formats.files.tables.table import Chunk

FEWEST_ROWS = 20  # to see a pattern among rows
FEWEST_ROWS_PER_SENSOR = 4  # with fewer for each of its values, a column of text hardly names sensors

_ZONE_NAMES = {*map(str.upper, ZONES), "CST", "IST"}  # the last two have several meanings, so ZONES lacks them


def doubts(sample: Chunk, layout: Layout, option_names: OptionNames, *, taken_for_utc: bool) -> Iterator[str]:
    """Yield a warning for each sign in a table's first rows. `taken_for_utc` is about stamps with no offset."""
    zones = _ZONE_NAMES.intersection(re.findall(r"\b[A-Z]{3,4}\b", " ".join(layout.time)))
    if zones and taken_for_utc:
        yield f"the header names {min(zones)}, but the times were read as UTC; set {option_names.timezone}"

    decimal_marks = {layout.spellings[name].decimal for name in layout.values} - {None}
    if len(decimal_marks) > 1:
        yield (
            "some columns were read with a decimal point and others with a comma; "
            f"check them, or set {option_names.decimal}"
        )

    if len(sample.cells) < FEWEST_ROWS:
        return

    share = repeated_share(sample.cells, layout.time_text(sample), layout.ids)
    if share > MOST_REPEATED:
        yield (
            f"{share:.0%} of the first rows repeat their sensor's time, and only the first counts; "
            f"if they are other sensors or moments, set {option_names.id_column} or {option_names.time_column}"
        )

    for name in layout.texts:
        if name not in layout.ids and _may_tell_sensors_apart(sample.cells, name, layout.ids):
            fix = f'if it tells sensors apart, add {option_names.id_column} "{name}"'
            yield f'"{name}" takes turns from row to row; {fix}'


def _may_tell_sensors_apart(cells: pl.DataFrame, name: str, ids: list[str]) -> bool:
    """Tell whether a column is full, changes in most rows, and would split the sensors into a few more."""
    column = cells[name]
    changes = (column != column.shift()).sum()
    if column.null_count() or 2 * changes <= len(cells):
        return False
    sensors = cells.select(ids).n_unique() if ids else 1
    sensors_with_it = cells.select(*ids, name).n_unique()
    return sensors < sensors_with_it <= len(cells) / FEWEST_ROWS_PER_SENSOR
