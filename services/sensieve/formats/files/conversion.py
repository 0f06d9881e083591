"""Turns one table's chunks into readings, and keeps count of what it had to skip."""

from dataclasses import dataclass
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from sensieve.config import NAMES_ARE_TEXT, Config
from sensieve.core.arrays import Array
from sensieve.core.errors import InputError
from sensieve.core.text import counted
from sensieve.core.times import rfc3339
from sensieve.formats.files.infer import numbers, stamps
from sensieve.formats.files.infer.clock_changes import Localiser, direction_of
from sensieve.formats.files.infer.doubts import doubts
from sensieve.formats.files.infer.layout import Layout
from sensieve.formats.files.spool import SCHEMA, Spool, decode_context
from sensieve.formats.files.tables.table import Chunk, Table
from sensieve.formats.names import key_of
from sensieve.formats.streams.own_json import Unreadable, check_context, check_id

NAMES_SHOWN = 4
_CURES = {
    "a timestamp": f"write {stamps.EXAMPLES}, or set --time-column or --time-format",
    "a sensor id": "name a sensor in every row, or set --id-column",
    "a number": "set --decimal, or choose the columns with --value-column",
}


@dataclass
class _Skipped:
    first: str
    count: int = 0
    grave: int = 0  # of those, how many may be in a form that we misread


class Conversion:
    def __init__(self, table: Table, layout: Layout, sample: Chunk, config: Config, spool: Spool) -> None:
        self.described: set[str] = set()  # the keys that some reading's context has
        self._table = table
        self._layout = layout
        self._config = config
        self._spool = spool
        wanted = (
            {name for rule in config.rules for name in rule.covariates or ()}
            if layout.ids
            else {name for value in layout.values for name in config.rules[config.rule_index(value)].covariates or ()}
        )
        # A file of covariates alone, such as the weather, holds streams for the sensors of other files.
        self._covariates = [name for name in layout.values if name in wanted] if set(layout.values) - wanted else []
        self._values = [name for name in layout.values if name not in self._covariates]
        first = stamps.parse(layout.time_text(sample), layout.style)
        self._localiser = Localiser(direction_of(first.time[first.valid]))
        self._zones: dict[int, ZoneInfo] = {}
        self._skipped: dict[tuple[str, str], _Skipped] = {}
        self._good = dict.fromkeys([*self._values, ""], 0)  # numbers in each column, and rows
        self._sensors: set[int] = set()
        self._span: list[int] = []
        self._sample = sample

    def add(self, chunk: Chunk) -> None:
        layout = self._layout
        text = layout.time_text(chunk)
        parsed = stamps.parse(text, layout.style)
        values = {name: self._numbers(chunk, name) for name in self._values}
        timed = pl.Series(parsed.valid)
        notes = ~timed & pl.select(pl.all_horizontal(column.is_null() for column in values.values())).to_series()
        notes |= ~timed & chunk.cells[:, 0].str.contains("^(#|//)").fill_null(False)
        self._skip(chunk, notes, "a reading", "", chunk.cells.select(pl.coalesce(chunk.names)).to_series(), grave=False)
        self._skip(chunk, ~timed & ~notes, "a timestamp", " and ".join(layout.time), text)
        names = chunk.cells.select(
            pl.concat_str([*map(_plain, layout.ids)] or [pl.repeat("", pl.len())], separator="/")
        ).to_series()
        self._skip(chunk, timed & names.is_null(), "a sensor id", " and ".join(layout.ids), names)
        kept = timed & names.is_not_null()
        for name, column in values.items():
            wrong = kept & numbers.is_other_text(chunk.cells[name], column)
            self._skip(
                chunk, wrong, "a number", name, chunk.cells[name], grave=numbers.begins_like_one(chunk.cells[name])
            )
            self._good[name] += column.filter(kept).count()
        if not len(rows := np.flatnonzero(kept.to_numpy())):
            return
        self._good[""] += len(rows)
        try:
            sensor = self._codes(names.gather(rows))
            context = self._contexts(chunk, rows)
        except Unreadable as error:
            raise InputError(f"{chunk.label}: {error}") from None
        time = np.repeat(parsed.time[rows], len(values))
        naive = np.repeat(parsed.naive[rows], len(values))
        time += np.tile(layout.clocks or [0] * len(values), len(rows))
        self._localise(time, naive, sensor, context)
        self._span = [min([int(time.min()), *self._span]), max([int(time.max()), *self._span])]
        value = np.column_stack([column.to_numpy()[rows] for column in values.values()]).ravel()
        self._spool.add(
            pl.DataFrame([pl.Series(time), pl.Series(sensor), pl.Series(value), context], SCHEMA, orient="col")
        )

    def finish(self) -> list[str]:
        """A few wrong cells are skipped aloud. More than a tenth mean that the column is in a form we do not read."""
        warnings = []
        for (what, column), skipped in self._skipped.items():
            good = self._good[column if what == "a number" else ""]
            problem = (
                f'{skipped.first} in column "{column}" is not {what}' if column else f"{skipped.first} is not {what}"
            )
            if skipped.grave and (not good or (skipped.grave > 1 and 9 * skipped.grave > good)):
                raise InputError(f"{problem}; {_CURES[what]}")
            warnings.append(
                f"{problem}; skipped {counted(skipped.count, 'such cell' if what == 'a number' else 'such row')}"
            )
        if not self._good[""]:
            raise InputError(
                f"{next(iter(self._skipped.values())).first} is not a reading, and no row is; {_CURES['a timestamp']}"
            )
        in_utc = {zone.key for zone in self._zones.values()} == {"UTC"}
        warnings += [
            f"{self._table.label}: {doubt}" for doubt in doubts(self._sample, self._layout, taken_for_utc=in_utc)
        ]
        return warnings + [
            f'{self._table.label}: skipped the column "{name}", which holds text'
            for name in self._layout.texts
            if name not in (*self._layout.context, *self._layout.ids, *self._layout.values)
        ]

    def describe(self) -> str:
        layout = self._layout
        table = self._table
        zones = {zone.key for zone in self._zones.values()}
        style = ", ".join(filter(None, [str(layout.style), ", ".join(sorted(zones)[:NAMES_SHOWN])]))
        decimals = ["decimal commas"] * any(layout.spellings[name].decimal == "," for name in self._values)
        parts = [
            ", ".join(table.how + decimals),
            f"time {_listed(layout.time + layout.qualifiers)}{f' ({style})' if style else ''}",
        ]
        used = {*layout.time, *layout.qualifiers, *layout.ids, *layout.values, *layout.context, *layout.texts}
        context = [name for name in layout.context if name not in layout.ids] + self._covariates
        unused = [name for name in table.names if name not in used]
        for role, names in ("sensor", layout.ids), ("values", self._values), ("context", context), ("unused", unused):
            parts += [f"{role} {_listed(names)}"] * bool(names)
        first, last = (rfc3339(time).partition(".")[0].removesuffix("Z").replace("T", " ") for time in self._span)
        parts.append(
            f"{counted(self._good[''], 'row')} of {counted(len(self._sensors), 'sensor')}, {first} to {last} UTC"
        )
        return f"{table.label}: {'; '.join(filter(None, parts))}."

    def _numbers(self, chunk: Chunk, name: str) -> pl.Series:
        text = chunk.cells[name]
        spelling = self._layout.spellings[name]
        column = numbers.parse(text, spelling)
        if (
            spelling.decimal is None
            and column.null_count() > text.null_count()
            and (either := numbers.could_be_either(text, spelling)).any()
        ):
            cause = "could have a decimal comma or a thousands comma"
            raise InputError(f'{chunk.first(either, name)} {cause}; set --decimal to "," or "."')
        return column

    def _skip(
        self, chunk: Chunk, wrong: pl.Series, what: str, column: str, cells: pl.Series, grave: pl.Series | bool = True
    ) -> None:
        if wrong.any():
            skipped = self._skipped.setdefault((what, column), _Skipped(chunk.first(wrong, cells)))
            skipped.count += int(wrong.sum())
            skipped.grave += int((wrong & grave).sum())

    def _codes(self, names: pl.Series) -> Array:
        """For each row and column of values, in that order."""
        distinct = names.unique(maintain_order=True)
        codes = np.array([[self._code(name, column) for column in self._values] for name in distinct], np.int64)
        self._sensors.update(codes.ravel().tolist())
        return np.asarray(codes[names.replace_strict(distinct, np.arange(len(distinct))).to_numpy()].ravel())

    def _code(self, name: str, column: str) -> int:
        lone = len(self._values) == 1 or self._layout.clocks
        if self._layout.ids:
            sensor_id = name if lone else f"{name}/{column}"
        else:
            sensor_id = self._table.stem if self._layout.clocks or (lone and not self._table.has_header) else column
        check_id(sensor_id)
        return self._spool.code(sensor_id)

    def _contexts(self, chunk: Chunk, rows: Array) -> pl.Series:
        """As JSON, in the order of `_codes`. In a wide file a sensor has only the covariates that its rule names."""
        layout = self._layout
        config = self._config
        columns = {}
        for name in (*layout.context, *self._covariates):
            key = key_of(name) if key_of(name) in NAMES_ARE_TEXT else name
            cells = chunk.cells[name]
            if key not in NAMES_ARE_TEXT and name not in layout.texts:
                cells = numbers.parse(cells, layout.spellings[name])
                cells = cells.set(~cells.is_finite().fill_null(False), None)
            columns[key] = cells.gather(rows).alias(key)
        self.described |= {key for key, cells in columns.items() if cells.count()}
        wanted = [
            tuple(
                key for key in columns if layout.ids or key in (config.rules[config.rule_index(value)].covariates or ())
            )
            for value in self._values
        ]
        if not any(wanted):
            return pl.repeat(None, len(rows) * len(wanted), dtype=pl.String, eager=True)
        encoded = {
            keys: pl.DataFrame([columns[key] for key in keys]).to_struct().struct.json_encode()
            if keys
            else pl.repeat(None, len(rows), dtype=pl.String, eager=True)
            for keys in set(wanted)
        }
        if len(texts := pl.DataFrame([cells for cells in columns.values() if cells.dtype == pl.String])):
            for each in texts.unique().iter_rows(named=True):
                check_context({key: cell for key, cell in each.items() if cell is not None})
        check_context(dict.fromkeys(columns))
        order = np.arange(len(wanted) * len(rows)).reshape(len(wanted), -1).T.ravel()
        return pl.concat([encoded[keys] for keys in wanted]).gather(order)

    def _localise(self, time: Array, naive: Array, sensor: Array, context: pl.Series) -> None:
        """Read stamps that have no offset on their sensor's own clock."""
        if not naive.any():
            return
        config = self._config
        codes, firsts = np.unique(sensor, return_index=True)
        by_zone: dict[ZoneInfo, list[int]] = {}
        for code, first in zip(codes.tolist(), firsts.tolist(), strict=True):
            if code not in self._zones:
                self._zones[code] = config.zone_of(
                    config.attributes(self._spool.ids[code], decode_context(context[first]))
                )
            by_zone.setdefault(self._zones[code], []).append(code)
        for zone, members in by_zone.items():
            chosen = naive & np.isin(sensor, members)
            time[chosen] = self._localiser.instants(time[chosen], sensor[chosen], zone)


def _plain(name: str) -> pl.Expr:
    """Without the wrapping by which a spreadsheet keeps an id such as 007 as text."""
    return pl.col(name).str.replace(r'^="(.*)"$', "$1")


def _listed(names: list[str]) -> str:
    shown = ", ".join(f'"{name[:40]}"' for name in names[:NAMES_SHOWN])
    return shown + (f" and {len(names) - NAMES_SHOWN} more" if len(names) > NAMES_SHOWN else "")
