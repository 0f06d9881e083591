"""Guesses which of a table's columns name the sensor."""

from functools import cached_property

import polars as pl

from sensieve.formats.files.infer.layout import Layout
from sensieve.formats.files.infer.numbers import as_plain_integers
from sensieve.formats.files.tables.table import Chunk, Table
from sensieve.formats.names import ID_NAMES, VALUE_NAMES, find, key_of

# These name the sensor only if they vary; a file of one site is not made of a sensor called by it.
PART_NAMES = ("id", "metric", "parameter", "field", "measurement", "channel", "variable", "topic", "host", "node")
PLACE_NAMES = (*PART_NAMES, "name", "station", "site", "location", "building", "machine", "asset", "turbine")

MOST_REPEATED = 0.2  # with a greater share of rows at another's time, some column must tell them apart
USEFUL_REDUCTION = 0.8  # a further id column must bring that share below this much of what it was
FEW_NAMES = 10  # so many distinct cells may be names, even if they do not repeat


def guess(table: Table, sample: Chunk, layout: Layout, columns: list[str]) -> list[str]:
    """Return those of `columns` that name the sensor together, in the table's order. A wide file has none.

    `layout` must have its `time` and `texts`, and the `values` that the user named.
    """
    exact = find(columns, "sensor_id")
    if exact:
        return [exact]
    ids = _Search(table, sample, layout, columns).run()
    return [name for name in table.names if name in ids]


def repeated_share(cells: pl.DataFrame, time_text: pl.Series, ids: list[str]) -> float:
    """Return the share of rows that have the time and the ids of an earlier row.

    >>> cells = pl.DataFrame({"pump": ["a", "b", "a", "b"]})
    >>> times = pl.Series(["09:00", "09:00", "10:00", "10:00"])
    >>> repeated_share(cells, times, []), repeated_share(cells, times, ["pump"])
    (0.5, 0.0)
    """
    time = time_text.alias("\0time")  # no header can hold this name
    return 1 - cells.select(time, *ids).n_unique() / len(cells)


class _Search:
    """One search for the id columns, among a table's first rows."""

    def __init__(self, table: Table, sample: Chunk, layout: Layout, columns: list[str]) -> None:
        self._table = table
        self._cells = sample.cells
        self._time_text = layout.time_text(sample)
        self._layout = layout
        self._columns = columns

        # Those whose cells could be names. A lone column is needed for the values.
        leaves_values = len(columns) > 1 or bool(layout.values)
        self._candidates = [name for name in columns if leaves_values and self._could_hold_names(name)]
        self._texts = [name for name in self._candidates if name in layout.texts and not find([name], *VALUE_NAMES)]

        # Whole numbers need a reason to be names: in a column called "meter" they are more likely what a meter read.
        self._likely = [
            name
            for name in self._candidates
            if name in self._texts or self._is_named_as_id(name) or self._repeated_times > MOST_REPEATED
        ]
        found = [find(self._likely, key) for key in PLACE_NAMES]
        self._places = [name for name in found if name]

    def run(self) -> list[str]:
        # 1. The main column.
        main = self._by_usual_name() or self._varying_place() or self._last_resort()
        ids = [main] if main else []

        # 2. Parts of what it names. Sensors that report at moments of their own never share a time, so step 3 would
        # miss these.
        if main:
            for name in self._places:
                if name not in ids and find([name], *PART_NAMES) and self._splits(ids, name):
                    ids.append(name)

        # 3. While rows still share a time, any column that tells them apart.
        further = [*self._places, *self._texts]
        if not self._table.has_header:
            further += self._candidates[:1]
        for name in further:
            if name not in ids and self._tells_rows_apart(ids, name):
                ids.append(name)
        return ids

    def _by_usual_name(self) -> str | None:
        ending_in_id = (name for name in self._likely if key_of(name).endswith("_id"))
        return find(self._likely, *ID_NAMES) or next(ending_in_id, None)

    def _varying_place(self) -> str | None:
        for name in self._places:
            if self._varies(name):
                return name
        return _first_to_vary(self._table, self._places)

    def _last_resort(self) -> str | None:
        """Beside a column called value, or with no header, something has to name the sensor."""
        has_header = self._table.has_header
        if has_header and not find(self._columns, *VALUE_NAMES):
            return None
        if self._places:
            return self._places[0]
        for name in self._texts:
            if not has_header or (self._varies(name) and self._repeated_times > 0):
                return name
        return None

    def _could_hold_names(self, name: str) -> bool:
        """Tell whether a column is nine tenths full, and holds neither quantities nor serial numbers of rows."""
        column = self._cells[name]
        rows = len(column)
        is_text_or_whole = name in self._layout.texts or as_plain_integers(column).count() == column.count()
        repeats = column.n_unique() <= max(rows / 2, FEW_NAMES) or self._time_text.n_unique() <= rows / 2
        is_filled = 10 * column.count() >= 9 * rows
        return is_text_or_whole and repeats and is_filled

    def _is_named_as_id(self, name: str) -> bool:
        key = key_of(name)
        if key == "id":  # which may as well number the rows
            return self._cells[name].n_unique() < len(self._cells)
        return key.endswith("_id") or key == "tagid"

    def _varies(self, name: str) -> bool:
        return self._cells[name].n_unique() > 1

    def _splits(self, ids: list[str], name: str) -> bool:
        """Tell whether this further id column would make more sensors."""
        return self._cells.select(*ids, name).n_unique() > self._cells.select(ids).n_unique()

    def _tells_rows_apart(self, ids: list[str], name: str) -> bool:
        share = repeated_share(self._cells, self._time_text, ids)
        if share <= MOST_REPEATED:
            return False
        return repeated_share(self._cells, self._time_text, [*ids, name]) < USEFUL_REDUCTION * share

    @cached_property
    def _repeated_times(self) -> float:
        """The share of rows that have the time of an earlier row."""
        return repeated_share(self._cells, self._time_text, [])


def _first_to_vary(table: Table, names: list[str]) -> str | None:
    """Read on until one of these columns changes. A file that is sorted by sensor may show its second one late."""
    if not names:
        return None
    first_cells: dict[str, str | None] = {}
    for chunk in table.chunks():
        for name in names:
            column = chunk.cells[name]
            first_cell = first_cells.setdefault(name, column[0])
            if (column != first_cell).any():
                return name
    return None
