"""Which of a table's columns hold the time, the sensor and the values."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import takewhile

import polars as pl

from sensieve.config import NAMES_ARE_TEXT
from sensieve.core.errors import InputError
from sensieve.core.times import DAY, HOUR, MINUTE, ZONES
from sensieve.formats.files.infer import dates, numbers, stamps
from sensieve.formats.files.infer.numbers import Spelling
from sensieve.formats.files.options import ReadOptions
from sensieve.formats.files.tables.table import Chunk, Table
from sensieve.formats.names import BOOKKEEPING, ID_NAMES, TIME_NAMES, VALUE_NAMES, find, key_of

CALENDAR = ("year", "month", "day", "hour", "minute", "second")
SHORT_CALENDAR = r"(YY|YYYY) MM DD hh( mm( ss)?)?"
# These name the sensor only if they vary; a file of one site is not made of a sensor called by it.
PART_NAMES = ("id", "metric", "parameter", "field", "measurement", "channel", "variable", "topic", "host", "node")
PLACE_NAMES = (*PART_NAMES, "name", "station", "site", "location", "building", "machine", "asset", "turbine")
COUNTERS = ("", "record", "index", "row", "no", "nr", "unnamed_0", "table", "column_1", "id")
REPEATED = 0.2  # with this share of rows at another's time, some column must tell them apart
SAMPLE_CELLS = 2000  # of a column, to tell what it holds

_CLOCK = r"(?i)^\d\d?[:.h]\d\d(?:[:.]\d\d(?:[.,]\d+)?)? ?(?:[ap]\.?m?\.?)? ?(?:z|[+-][\d:]+)?$"


@dataclass
class Layout:
    time: list[str]
    qualifiers: list[str] = field(default_factory=list)  # columns of AM and PM, or of zones
    style: stamps.Style = field(default_factory=stamps.Style)
    ids: list[str] = field(default_factory=list)
    values: list[str] = field(default_factory=list)
    context: list[str] = field(default_factory=list)
    texts: list[str] = field(default_factory=list)  # the columns that hold no numbers
    spellings: dict[str, Spelling] = field(default_factory=dict)
    clocks: list[int] = field(default_factory=list)  # if a row is a day: the time of day of each column of values

    def time_text(self, chunk: Chunk) -> pl.Series:
        columns = [pl.col(name) for name in self.time]
        if len(columns) >= 3:  # a year, a month and so on
            clock = [
                column.str.zfill(2) for column in [*columns[3:], pl.lit("0"), pl.lit("0")][: max(len(columns) - 3, 2)]
            ]
            columns = [pl.concat_str(columns[:3], separator="-"), pl.concat_str(clock, separator=":")]
        elif len(columns) == 2:  # a spreadsheet gives a date a midnight
            columns[0] = columns[0].str.replace(r"[T ]0?0:00(:00(\.0+)?)?$", "")
            columns[1] = columns[1].str.replace(r"^(\d\d?)(\d\d)$", "$1:$2")
        return chunk.cells.select(pl.concat_str([*columns, *self.qualifiers], separator=" ")).to_series()


def find_layout(table: Table, sample: Chunk, options: ReadOptions) -> Layout:
    head = sample.cells.gather_every(-(-len(sample.cells) // SAMPLE_CELLS))
    spellings = {name: numbers.spelling_of(head[name]) for name in table.names}
    written = [name for name in table.names if _holds_dates(head[name])]
    layout = Layout(_named(table, options.time_column, "--time-column") or _time_columns(table, head, written))
    layout.qualifiers = _qualifiers(table, head, layout.time[-1])
    layout.style = stamps.style_of(
        layout.time[-1], ((each, layout.time_text(each)) for each in table.chunks()), options
    )

    others = [name for name in table.names if name not in (*layout.time, *layout.qualifiers, *written)]
    layout.texts = [name for name in others if _holds_text(sample.cells[name], spellings[name])]
    layout.values = _named(table, options.value_column, "--value-column")
    others = [name for name in others if name not in layout.values]
    if [*options.id_column] != ["none"]:
        layout.ids = _named(table, options.id_column, "--id-column") or _id_columns(table, sample, layout, others)
    others = [name for name in others if name not in layout.ids or key_of(name) in NAMES_ARE_TEXT]
    if not layout.values:
        named = [name] if layout.ids and (name := find(others, *VALUE_NAMES)) else []
        quantities = [name for name in others if name not in (*layout.texts, *layout.ids)]
        quantities = [name for name in quantities if not (layout.ids and key_of(name) in NAMES_ARE_TEXT)]
        if (empty := _empty(table, quantities)) != set(quantities):
            quantities = [name for name in quantities if name not in empty]
        layout.values = (
            named or [name for name in quantities if not _counts_rows(name, sample.cells[name])] or quantities
        )
    if not layout.values:
        raise InputError(
            f"{table.label}: no column is left to judge, as each holds text; set --value-column or --decimal"
        )
    # Beside one column of values the others describe it; beside several, only text does.
    described = layout.ids and (len(layout.values) == 1 and (options.value_column or find(layout.values, *VALUE_NAMES)))
    layout.context = [
        name
        for name in others
        if layout.ids
        and name not in layout.values
        and (described or name in layout.texts or key_of(name) in NAMES_ARE_TEXT)
    ]
    layout.clocks = _clocks_in(layout.values)
    if not options.time_column:
        _refuse_separate_times(sample, layout, written)
    shared = numbers.common_decimal(spellings[name] for name in layout.values)
    for name, spelling in spellings.items():
        either = table.separator == ";" and numbers.could_be_either(sample.cells[name], spelling).any()
        layout.spellings[name] = replace(
            spelling, decimal=options.decimal or spelling.decimal or shared or ("," if either else None)
        )
    for name in layout.values:
        _refuse_doubtful_points(table, sample, layout, name)
    return layout


def _qualifiers(table: Table, head: pl.DataFrame, last: str) -> list[str]:
    """Those that directly follow the time."""
    words = ["am", "pm", *ZONES]
    after = table.names[table.names.index(last) + 1 :]
    return list(takewhile(lambda name: head[name].count() and head[name].str.to_lowercase().is_in(words).all(), after))


def _clocks_in(names: list[str]) -> list[int]:
    parts = [re.fullmatch(r"(\d\d?):(\d\d)(?::00)?(?: ?- ?[\d:]+)?", name) for name in names]
    clocks = [int(part[1]) * HOUR + int(part[2]) * MINUTE for part in parts if part]
    if len(clocks) < max(len(names), 2):
        return []
    return [*clocks[:-1], clocks[-1] or DAY]  # a last 00:00 ends the day


def _refuse_separate_times(sample: Chunk, layout: Layout, written: list[str]) -> None:
    """As in the trends of some control systems: Temp Time, Temp Value, Flow Time, Flow Value."""
    chosen = layout.time[0]
    places = [sample.names.index(name) for name in layout.values]
    for name in written:
        alike = key_of(name).rpartition("_")[2] in (key_of(chosen).rpartition("_")[2], "2")
        if (
            alike
            and min(places) < sample.names.index(name) < max(places)
            and (sample.cells[name] != sample.cells[chosen]).any()
        ):
            raise InputError(
                f'{sample.label}: the values after "{name}" have other times than those after "{chosen}"; '
                "read one at a time, with --time-column and --value-column"
            )


def _refuse_doubtful_points(table: Table, sample: Chunk, layout: Layout, name: str) -> None:
    """941 and 1.011 among semicolons are likely whole numbers."""
    cells = sample.cells[name]
    spelling = layout.spellings[name]
    if (
        table.separator != ";"
        or spelling.decimal
        or not (either := numbers.could_be_either(cells, spelling, ".")).any()
    ):
        return
    if cells.str.contains(r"^\d{3}$").any() or sample.cells[layout.time[0]].str.contains(r"^\d+\.\d+\.").any():
        cause = "could have a decimal point or a thousands point"
        raise InputError(f'{sample.first(either, name)} {cause}; set --decimal to "." or ","')


def _named(table: Table, given: Sequence[str], option: str) -> list[str]:
    """By name in any letter case, or by number."""
    found = []
    for name in given:
        numbered = table.names[int(name) - 1] if name.isdecimal() and 0 < int(name) <= len(table.names) else None
        if (column := name if name in table.names else find(table.names, key_of(name)) or numbered) is None:
            raise InputError(f'{table.label}: {option} "{name}" is none of its columns: {", ".join(table.names)[:300]}')
        found.append(column)
    return list(dict.fromkeys(found))


def _holds_dates(cells: pl.Series) -> bool:
    cells = cells.drop_nulls().head(100)
    if 2 * cells.cast(pl.Float64, strict=False).count() >= len(cells) or cells.str.contains(r"^\d\d?\.00\.\d\d$").any():
        return False  # the second is a time of day, such as 18.00.00
    return 2 * dates.take_apart(cells).select(pl.coalesce("dmy", "mdy", "ymd")).to_series().count() > len(cells)


def _holds_text(cells: pl.Series, spelling: Spelling) -> bool:
    """Numbers among a few words are still numbers, and so are those that cannot be read yet."""
    parsed = numbers.parse(cells, replace(spelling, decimal=spelling.decimal or "."))
    if not (other := numbers.is_other_text(cells, parsed)).any():
        return False
    return not parsed.count() or (other.sum() > parsed.count() and cells.filter(other).n_unique() > 5)


def _time_columns(table: Table, head: pl.DataFrame, written: list[str]) -> list[str]:
    def is_named(name: str) -> bool:
        return bool(
            re.search(r"(^|_)(time|timestamp|date|datetime|zeit|datum|fecha|hora|heure|uhrzeit)(_|$)", key_of(name))
        )

    def is_clock(name: str) -> bool:
        cells = head[name].drop_nulls()
        return bool(
            len(cells)
            and 2 * cells.str.contains(_CLOCK).sum() > len(cells)
            and (is_named(name) or cells.cast(pl.Float64, strict=False).null_count())
        )

    if short := re.search(rf"(?:^| ){SHORT_CALENDAR}(?: |$)", " ".join(table.names)):
        return [name for name in table.names if name in short[0].split()]
    calendar = [name for key in CALENDAR if (name := find(table.names, key))]
    if [key_of(name) for name in calendar[:3]] == [*CALENDAR[:3]] and not find(written, *TIME_NAMES):
        clocks = [name for name in table.names if name not in calendar and is_clock(name)]
        return calendar + clocks[:1] if len(calendar) == 3 else calendar
    # A time in UTC is never in doubt when the clocks change.
    varying = [name for name in written if head[name].n_unique() > 1] or written
    in_utc = [name for name in varying if "utc" in key_of(name).split("_") and not re.search(r"(?i)local", name)]
    fallback = next(filter(is_named, table.names), None) or next((n for n in table.names if _is_unix(head[n])), None)
    exact = find(table.names, "timestamp")
    chosen = (
        next(iter(in_utc), None) or (exact if exact and not is_clock(exact) else None) or find(varying, *TIME_NAMES)
    )
    chosen = chosen or next(iter(varying), None) or find(table.names, *TIME_NAMES) or fallback
    chosen = chosen or _first_as_time(table, head)
    clock = next((name for name in table.names if name != chosen and is_clock(name)), None)
    has_clock = chosen in written and bool((dates.take_apart(head[chosen])["clock"] > 0).any())
    in_digits = (name for name in table.names if head[name].str.contains(r"^([01]\d|2[0-4])[0-5]\d$").all())
    digits = next((name for name in in_digits if name != chosen and is_named(name) and head[name].count()), None)
    is_date = chosen in written or bool(head[chosen].str.contains(r"^(19|20)\d{6}$").all())
    if is_date and not has_clock and (partner := clock or digits or find(table.names, "hour")):
        return [chosen, partner]
    return [chosen]


def _first_as_time(table: Table, head: pl.DataFrame) -> str:
    """Numbers that go up and down are readings, unless they are years."""
    name = table.names[0]
    cells = head[name].cast(pl.Float64, strict=False)
    rises = (cells.diff() > 0).sum()
    falls = (cells.diff() < 0).sum()
    measured = rises and falls and (cells != cells.round()).any()
    if (measured or 3 * min(rises, falls) > max(rises, falls)) and not head[name].str.contains(r"^(19|20)\d\d$").all():
        raise InputError(
            f'{table.label}: no column seems to hold times, not even "{name}"; add one, or set --time-column'
        )
    return name


def _is_unix(cells: pl.Series) -> bool:
    return bool(cells.count() and cells.str.contains(r"^[12]\d{9}(\d{3}){0,3}([.,]\d+)?$").all())


def _counts_rows(name: str, cells: pl.Series) -> bool:
    """By its name and its steps, since NO is also a gas and an index may be a meter's."""
    key = key_of(name)
    whole = cells.cast(pl.Int64, strict=False)
    if not whole.count() == cells.count() > 0:
        return False
    plodding = 10 * (whole.diff().abs() > 1).sum() <= len(whole)
    return key in BOOKKEEPING or (plodding and (key in COUNTERS or key.endswith(("_id", "_no"))))


def _id_columns(table: Table, sample: Chunk, layout: Layout, others: list[str]) -> list[str]:
    cells = sample.cells
    time = layout.time_text(sample).alias("\0time")
    if exact := find(others, "sensor_id"):
        return [exact]

    def could_name(name: str) -> bool:
        """It is filled, and with neither quantities nor serial numbers of rows."""
        labels = name in layout.texts or cells[name].cast(pl.Int64, strict=False).count() == cells[name].count()
        repeats = 2 * cells[name].n_unique() <= max(len(cells), 20) or 2 * time.n_unique() <= len(cells)
        return labels and repeats and 10 * cells[name].count() >= 9 * len(cells)

    def repeated(ids: list[str]) -> float:
        return 1 - cells.select(time, *ids).n_unique() / len(cells)

    def ends_in_id(name: str) -> bool:
        return (
            key_of(name).endswith("_id")
            or key_of(name) == "tagid"
            or (key_of(name) == "id" and cells[name].n_unique() < len(cells))
        )

    candidates = [name for name in others if could_name(name) and (len(others) > 1 or layout.values)]
    texts = [name for name in candidates if name in layout.texts and not find([name], *VALUE_NAMES)]
    # A column of whole numbers called "meter" is more likely what a meter read.
    labels = [name for name in candidates if name in texts or ends_in_id(name) or repeated([]) > REPEATED]
    found = find(labels, *ID_NAMES) or next((name for name in labels if key_of(name).endswith("_id")), None)
    places = [name for key in PLACE_NAMES if (name := find(labels, key))]
    found = (
        found or next((name for name in places if cells[name].n_unique() > 1), None) or _first_to_vary(table, places)
    )
    if found is None and (find(others, *VALUE_NAMES) or not table.has_header):
        named = places or [
            name for name in texts if not table.has_header or (cells[name].n_unique() > 1 and repeated([]))
        ]
        found = next(iter(named), None)
    ids = [found] if found else []
    for name in places if ids else ():  # sensors that report at moments of their own never share a time
        if (
            find([name], *PART_NAMES)
            and cells.select(*dict.fromkeys([*ids, name])).n_unique() > cells.select(ids).n_unique()
        ):
            ids.append(name)
    for name in [*places, *texts, *([] if table.has_header else candidates[:1])]:
        if name not in ids and repeated(ids) > REPEATED and repeated([*ids, name]) < 0.8 * repeated(ids):
            ids.append(name)
    return [name for name in table.names if name in ids]


def _empty(table: Table, names: list[str]) -> set[str]:
    empty = set(names)
    for chunk in table.chunks():
        if not (empty := {name for name in empty if not chunk.cells[name].count()}):
            break
    return empty


def _first_to_vary(table: Table, names: list[str]) -> str | None:
    """A file that is sorted by sensor may show its second one late."""
    first: dict[str, str | None] = {}
    for chunk in table.chunks() if names else ():
        for name in names:
            if (chunk.cells[name] != first.setdefault(name, chunk.cells[name][0])).any():
                return name
    return None
