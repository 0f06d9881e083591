"""Turns the rows of one table into readings, and says how the table was read."""

from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from sensieve.config import Config
from sensieve.core.arrays import Array
from sensieve.core.errors import InputError
from sensieve.core.text import counted
from sensieve.core.times import NEVER, rfc3339
from sensieve.formats.files import contexts
from sensieve.formats.files.infer import numbers, stamps
from sensieve.formats.files.infer.clock_changes import Localiser, direction_of
from sensieve.formats.files.infer.doubts import doubts
from sensieve.formats.files.infer.layout import Layout
from sensieve.formats.files.options import OptionNames
from sensieve.formats.files.skipped import Expected, Skipped
from sensieve.formats.files.spool import SCHEMA, Spool, decode_context
from sensieve.formats.files.tables.table import Chunk, Table
from sensieve.formats.streams.checks import check_id
from sensieve.formats.streams.problems import Unreadable

NAMES_SHOWN = 4  # of a list of columns or zones, in the line that says how a file was read
NAME_LENGTH_SHOWN = 40

_COMMENT = "^(#|//)"
_KEPT_AS_TEXT = r'^="(.*)"$'  # how a spreadsheet keeps an id such as 007 from becoming a number


class Conversion:
    """Puts the readings of one table into a spool. A row gives one reading for each column of values.

    `spool_tables` calls `add` with every chunk in the file's order, then `finish`, and then `describe`.
    """

    def __init__(
        self, table: Table, layout: Layout, sample: Chunk, config: Config, spool: Spool, option_names: OptionNames
    ) -> None:
        self.context_keys: set[str] = set()  # those that some reading has a value for
        self._table = table
        self._layout = layout
        self._sample = sample
        self._config = config
        self._spool = spool
        self._option_names = option_names

        self._covariate_columns = contexts.covariate_columns(layout, config)
        self._value_columns = [name for name in layout.values if name not in self._covariate_columns]

        first_stamps = stamps.parse(layout.time_text(sample), layout.style)
        self._localiser = Localiser(direction_of(first_stamps.time[first_stamps.valid]))
        self._zones: dict[int, ZoneInfo] = {}  # by sensor code

        self._skipped = Skipped(option_names)
        self._sensors: set[int] = set()
        self._earliest = NEVER
        self._latest = -NEVER

    def add(self, chunk: Chunk) -> None:
        """Add the readings of these rows to the spool."""
        # 1. Read the cells.
        time_text = self._layout.time_text(chunk)
        parsed = stamps.parse(time_text, self._layout.style)
        values = {name: self._numbers(chunk, name) for name in self._value_columns}
        ids = self._id_text(chunk)

        # 2. Keep the rows that have a time and a sensor, and count what is skipped.
        has_time = pl.Series(parsed.valid)
        kept = has_time & ids.is_not_null()
        self._count_rows_without_time(chunk, has_time, time_text, values)
        id_columns = " and ".join(self._layout.ids)
        self._skipped.add(chunk, has_time & ids.is_null(), Expected.SENSOR_ID, column=id_columns, cells=ids)
        self._count_numbers(chunk, kept, values)
        rows = np.flatnonzero(kept.to_numpy())
        if not len(rows):
            return
        self._skipped.good_rows += len(rows)

        # 3. Make the readings: row by row, and within a row column by column.
        try:
            sensor = self._codes(ids.gather(rows))
            context = self._contexts(chunk, rows)
        except Unreadable as error:
            raise InputError(f"{chunk.label}: {error}") from None
        time = self._times(parsed, rows, sensor, context)
        value = np.column_stack([column.to_numpy()[rows] for column in values.values()]).ravel()

        self._earliest = min(self._earliest, int(time.min()))
        self._latest = max(self._latest, int(time.max()))
        columns = [pl.Series(time), pl.Series(sensor), pl.Series(value), context]
        self._spool.add(pl.DataFrame(columns, SCHEMA, orient="col"))

    def finish(self) -> list[str]:
        """Return the warnings about this table. Raises InputError if too much of it could not be read."""
        layout = self._layout
        label = self._table.label
        warnings = self._skipped.warnings()

        taken_for_utc = self._zone_names() == ["UTC"]
        for doubt in doubts(self._sample, layout, self._option_names, taken_for_utc=taken_for_utc):
            warnings.append(f"{label}: {doubt}")

        for name in layout.texts:
            if name not in (*layout.context, *layout.ids, *layout.values):
                warnings.append(f'{label}: skipped the column "{name}", which holds text')
        return warnings

    def describe(self) -> str:
        """Return the line that tells the user how the table was read."""
        layout = self._layout
        parts = []

        form = list(self._table.how)
        if any(layout.spellings[name].decimal == "," for name in self._value_columns):
            form.append("decimal commas")
        if form:
            parts.append(", ".join(form))

        time_columns = _listed(layout.time + layout.qualifiers)
        time_notes = ", ".join(layout.style.notes() + self._zone_names()[:NAMES_SHOWN])
        parts.append(f"time {time_columns} ({time_notes})" if time_notes else f"time {time_columns}")

        used = {*layout.time, *layout.qualifiers, *layout.ids, *layout.values, *layout.context, *layout.texts}
        columns_by_role = {
            "sensor": layout.ids,
            "values": self._value_columns,
            "context": [name for name in layout.context if name not in layout.ids] + self._covariate_columns,
            "unused": [name for name in self._table.names if name not in used],
        }
        for role, names in columns_by_role.items():
            if names:
                parts.append(f"{role} {_listed(names)}")

        rows = counted(self._skipped.good_rows, "row")
        sensors = counted(len(self._sensors), "sensor")
        parts.append(f"{rows} of {sensors}, {_to_the_second(self._earliest)} to {_to_the_second(self._latest)} UTC")
        return f"{self._table.label}: {'; '.join(parts)}."

    def _numbers(self, chunk: Chunk, name: str) -> pl.Series:
        """Return a column as numbers. Raises InputError for a cell such as 1,234 if the decimal mark is not known."""
        text = chunk.cells[name]
        spelling = self._layout.spellings[name]
        column = numbers.parse(text, spelling)

        some_failed = column.null_count() > text.null_count()
        if spelling.decimal is None and some_failed:
            ambiguous = numbers.could_be_either(text, spelling)
            if ambiguous.any():
                raise InputError(
                    f"{chunk.quote_first(ambiguous, name)} could have a decimal comma or a thousands comma",
                    fix=f'set {self._option_names.decimal} to "," or "."',
                )
        return column

    def _id_text(self, chunk: Chunk) -> pl.Series:
        """Return each row's id cells, joined with slashes. It is null if one is empty, and "" with no id column."""
        parts = [pl.col(name).str.replace(_KEPT_AS_TEXT, "$1") for name in self._layout.ids]
        if not parts:
            parts = [pl.repeat("", pl.len())]
        return chunk.cells.select(pl.concat_str(parts, separator="/")).to_series()

    def _count_rows_without_time(
        self, chunk: Chunk, has_time: pl.Series, time_text: pl.Series, values: dict[str, pl.Series]
    ) -> None:
        """Such a row is a harmless note if it has no number either, or is a comment. Otherwise its stamp is wrong."""
        has_no_number = pl.select(pl.all_horizontal(column.is_null() for column in values.values())).to_series()
        is_comment = chunk.cells[chunk.names[0]].str.contains(_COMMENT).fill_null(False)
        is_note = ~has_time & (has_no_number | is_comment)

        first_filled = chunk.cells.select(pl.coalesce(chunk.names)).to_series()
        self._skipped.add(chunk, is_note, Expected.READING, column="", cells=first_filled, suspect=False)
        time_columns = " and ".join(self._layout.time)
        self._skipped.add(chunk, ~has_time & ~is_note, Expected.TIMESTAMP, column=time_columns, cells=time_text)

    def _count_numbers(self, chunk: Chunk, kept: pl.Series, values: dict[str, pl.Series]) -> None:
        for name, column in values.items():
            text = chunk.cells[name]
            wrong = kept & numbers.is_other_text(text, column)
            suspect = numbers.begins_like_number(text)
            self._skipped.add(chunk, wrong, Expected.NUMBER, column=name, cells=text, suspect=suspect)
            self._skipped.good_numbers[name] += column.filter(kept).count()

    def _codes(self, ids: pl.Series) -> Array:
        """Return the spool's code for the sensor of each reading, given the id text of each row."""
        distinct = ids.unique(maintain_order=True)
        codes_by_id = []
        for id_text in distinct:
            codes_by_id.append([self._code(id_text, column) for column in self._value_columns])
        codes = np.array(codes_by_id, np.int64)
        self._sensors.update(codes.ravel().tolist())

        places = ids.replace_strict(distinct, np.arange(len(distinct))).to_numpy()
        return np.asarray(codes[places].ravel())

    def _code(self, id_text: str, column: str) -> int:
        sensor_id = self._sensor_id(id_text, column)
        check_id(sensor_id)
        return self._spool.code(sensor_id)

    def _sensor_id(self, id_text: str, column: str) -> str:
        """Return the id of the sensor that a cell belongs to; docs/reference/files.md has the table of cases."""
        has_one_column = len(self._value_columns) == 1
        row_is_a_day = bool(self._layout.times_of_day)
        if self._layout.ids:
            return id_text if has_one_column or row_is_a_day else f"{id_text}/{column}"
        if row_is_a_day or (has_one_column and not self._table.has_header):
            return self._table.stem
        return column

    def _contexts(self, chunk: Chunk, rows: Array) -> pl.Series:
        """Return the context of each reading, as JSON."""
        columns = [*self._layout.context, *self._covariate_columns]
        by_key = contexts.context_cells(chunk, rows, self._layout, columns)
        self.context_keys |= {key for key, cells in by_key.items() if cells.count()}
        return contexts.encode_contexts(by_key, len(rows), self._value_columns, self._layout, self._config)

    def _times(self, parsed: stamps.Stamps, rows: Array, sensor: Array, context: pl.Series) -> Array:
        """Return the time of each reading. A stamp that has no offset is read in its sensor's own zone."""
        time = np.repeat(parsed.time[rows], len(self._value_columns))
        naive = np.repeat(parsed.naive[rows], len(self._value_columns))
        times_of_day = self._layout.times_of_day or [0] * len(self._value_columns)
        time += np.tile(times_of_day, len(rows))

        if naive.any():
            for zone, codes in self._sensors_by_zone(sensor, context).items():
                chosen = naive & np.isin(sensor, codes)
                time[chosen] = self._localiser.instants(time[chosen], sensor[chosen], zone)
        return time

    def _sensors_by_zone(self, sensor: Array, context: pl.Series) -> dict[ZoneInfo, list[int]]:
        """Group these sensors' codes by zone. A sensor keeps the zone that it is first seen with."""
        codes, first_readings = np.unique(sensor, return_index=True)
        by_zone: dict[ZoneInfo, list[int]] = {}
        for code, first_reading in zip(codes.tolist(), first_readings.tolist(), strict=True):
            if code not in self._zones:
                reported = decode_context(context[first_reading])
                attributes = self._config.attributes(self._spool.ids[code], reported)
                self._zones[code] = self._config.zone_of(attributes)
            by_zone.setdefault(self._zones[code], []).append(code)
        return by_zone

    def _zone_names(self) -> list[str]:
        return sorted({zone.key for zone in self._zones.values()})


def _listed(names: list[str]) -> str:
    """Return the first few names in quotes, and the count of the others."""
    shown = ", ".join(f'"{name[:NAME_LENGTH_SHOWN]}"' for name in names[:NAMES_SHOWN])
    if len(names) > NAMES_SHOWN:
        return f"{shown} and {len(names) - NAMES_SHOWN} more"
    return shown


def _to_the_second(time: int) -> str:
    """Return a time in the form 2026-01-05 09:00:00."""
    whole_seconds, _, _ = rfc3339(time).partition(".")
    return whole_seconds.removesuffix("Z").replace("T", " ")
