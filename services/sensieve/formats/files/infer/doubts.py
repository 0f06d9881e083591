"""Signs that a file may have been read otherwise than it was meant, though nothing in it is wrong."""

import re
from collections.abc import Iterator

from sensieve.core.times import ZONES
from sensieve.formats.files.infer.layout import REPEATED, Layout
from sensieve.formats.files.tables.table import Chunk

FEWEST_ROWS = 20


def doubts(sample: Chunk, layout: Layout, *, taken_for_utc: bool) -> Iterator[str]:
    cells = sample.cells
    time = layout.time_text(sample).alias("\0time")
    zones = set(re.findall(r"\b[A-Z]{3,4}\b", " ".join(layout.time))) & {*map(str.upper, ZONES), "CST", "IST"}
    if zones and taken_for_utc:
        yield f"the header names {min(zones)}, but the times were read as UTC; set --timezone"
    if len({layout.spellings[name].decimal for name in layout.values} - {None}) > 1:
        yield "some columns were read with a decimal point and others with a comma; check them, or set --decimal"
    if len(cells) < FEWEST_ROWS:
        return
    if (share := 1 - cells.select(time, *layout.ids).n_unique() / len(cells)) > REPEATED:
        yield (
            f"{share:.0%} of the first rows repeat their sensor's time, and only the first counts; "
            "if they are other sensors or moments, set --id-column or --time-column"
        )
    sensors = cells.select(layout.ids).n_unique() if layout.ids else 1
    for name in layout.texts:
        column = cells[name]
        if name not in layout.ids and not column.null_count() and 2 * (column != column.shift()).sum() > len(cells):
            finer = cells.select(*layout.ids, name).n_unique()
            if sensors < finer <= len(cells) / 4:
                yield f'"{name}" takes turns from row to row; if it tells sensors apart, add --id-column "{name}"'
