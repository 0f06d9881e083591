"""Works out which of a table's columns hold the time, the sensor and the values, and how they are written."""

import math
from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from sensieve.config import TEXT_ATTRIBUTES
from sensieve.core.errors import InputError
from sensieve.formats.files.infer import id_columns, numbers, stamp_styles, time_columns
from sensieve.formats.files.infer.layout import Layout
from sensieve.formats.files.infer.numbers import Spelling
from sensieve.formats.files.options import NO_ID_COLUMN, OptionNames, ReadOptions
from sensieve.formats.files.tables.table import Chunk, Table
from sensieve.formats.names import BOOKKEEPING, VALUE_NAMES, find, key_of

SAMPLE_CELLS = 2000  # of a column, to tell what it holds
MOST_STATUS_WORDS = 5  # such as ERR or OFF, that a column of numbers may be mostly filled with
NAMES_LENGTH_SHOWN = 300  # of a list of columns in a message
COUNTER_NAMES = ("", "record", "index", "row", "no", "nr", "unnamed_0", "table", "column_1", "id")


def find_layout(table: Table, sample: Chunk, options: ReadOptions) -> Layout:
    """Return the table's layout. What the options give is taken, and the rest is guessed.

    `sample` is the first chunk. Where that cannot decide, the table is read further.
    Raises InputError where a guess could silently be wrong.
    """
    option_names = options.option_names
    thinned = sample.cells.gather_every(math.ceil(len(sample.cells) / SAMPLE_CELLS))
    spellings = {name: numbers.spelling_of(thinned[name]) for name in table.names}
    date_columns = [name for name in table.names if time_columns.holds_dates(thinned[name])]

    # 1. The time. Other columns of dates are not used.
    time = _given_columns(table, options.time_column, option_names.time_column)
    layout = Layout(time or time_columns.guess(table, thinned, date_columns, option_names))
    layout.qualifiers = time_columns.qualifiers(table.names, thinned, layout.time[-1])
    time_texts = ((chunk, layout.time_text(chunk)) for chunk in table.chunks())
    layout.style = stamp_styles.style_of(layout.time[-1], time_texts, options)
    free = [name for name in table.names if name not in (*layout.time, *layout.qualifiers, *date_columns)]
    layout.texts = [name for name in free if _holds_text(sample.cells[name], spellings[name])]

    # 2. The values, if they are given.
    layout.values = _given_columns(table, options.value_column, option_names.value_column)
    free = [name for name in free if name not in layout.values]

    # 3. The sensor. A site or a fleet that is part of the id is still context too.
    if list(options.id_column) != [NO_ID_COLUMN]:
        ids = _given_columns(table, options.id_column, option_names.id_column)
        layout.ids = ids or id_columns.guess(table, sample, layout, free)
    free = [name for name in free if name not in layout.ids or _is_name_attribute(name)]

    # 4. The values, if they are not given; and the context.
    if not layout.values:
        layout.values = _guess_values(table, sample, layout, free, option_names)
    layout.context = _context_columns(layout, free, values_are_given=bool(options.value_column))
    layout.times_of_day = time_columns.times_of_day(layout.values)
    if not options.time_column:
        _refuse_separate_times(sample, layout, date_columns, option_names)

    # 5. The decimal marks.
    layout.spellings = _with_decimal_marks(table, sample, spellings, layout.values, options.decimal)
    for name in layout.values:
        _refuse_doubtful_points(table, sample, layout, name, option_names)
    return layout


def _given_columns(table: Table, given: Sequence[str], option: str) -> list[str]:
    """Return the columns that an option names, each once."""
    columns = []
    for name in given:
        column = _column_called(name, table.names)
        if column is None:
            known = ", ".join(table.names)[:NAMES_LENGTH_SHOWN]
            raise InputError(f'{table.label}: {option} "{name}" is none of its columns: {known}')
        if column not in columns:
            columns.append(column)
    return columns


def _column_called(given: str, names: list[str]) -> str | None:
    """Find a column by its exact name, by its name in any letter case, or else by its number from 1."""
    if given in names:
        return given
    similar = find(names, key_of(given))
    if similar:
        return similar
    if given.isdecimal() and 1 <= int(given) <= len(names):
        return names[int(given) - 1]
    return None


def _is_name_attribute(name: str) -> bool:
    return key_of(name) in TEXT_ATTRIBUTES


def _holds_text(cells: pl.Series, spelling: Spelling) -> bool:
    """Numbers among a few words are still numbers, and so are those whose decimal mark is not known yet."""
    parsed = numbers.parse(cells, replace(spelling, decimal=spelling.decimal or "."))
    is_text = numbers.is_other_text(cells, parsed)
    if not is_text.any():
        return False
    if not parsed.count():
        return True
    return is_text.sum() > parsed.count() and cells.filter(is_text).n_unique() > MOST_STATUS_WORDS


def _guess_values(table: Table, sample: Chunk, layout: Layout, free: list[str], option_names: OptionNames) -> list[str]:
    """Return the column called value beside an id. Else return all columns of numbers, but empty ones and counters."""
    quantities = [name for name in free if name not in (*layout.texts, *layout.ids)]
    if layout.ids:
        quantities = [name for name in quantities if not _is_name_attribute(name)]
    empty = _empty_columns(table, quantities)
    quantities = [name for name in quantities if name not in empty] or quantities

    called_value = find(free, *VALUE_NAMES)
    if layout.ids and called_value:
        return [called_value]
    if not quantities:
        raise InputError(
            f"{table.label}: no column is left to judge, as each holds text",
            fix=f"set {option_names.value_column} or {option_names.decimal}",
        )
    return [name for name in quantities if not _counts_rows(name, sample.cells[name])] or quantities


def _empty_columns(table: Table, names: list[str]) -> set[str]:
    """Return those that have no cell in the whole table."""
    empty = set(names)
    for chunk in table.chunks():
        empty = {name for name in empty if not chunk.cells[name].count()}
        if not empty:
            break
    return empty


def _counts_rows(name: str, cells: pl.Series) -> bool:
    """Tell a counter by its name and its steps, since NO is also a gas and an index may be a meter's."""
    whole = numbers.as_plain_integers(cells)
    if not cells.count() or whole.count() != cells.count():
        return False
    key = key_of(name)
    if key in BOOKKEEPING:
        return True
    jumps = (whole.diff().abs() > 1).sum()
    rarely_jumps = 10 * jumps <= len(whole)
    return rarely_jumps and (key in COUNTER_NAMES or key.endswith(("_id", "_no")))


def _context_columns(layout: Layout, free: list[str], *, values_are_given: bool) -> list[str]:
    """Beside one column of values all the others describe it; beside several, only text does. A wide file has none."""
    if not layout.ids:
        return []
    others = [name for name in free if name not in layout.values]
    if len(layout.values) == 1 and (values_are_given or find(layout.values, *VALUE_NAMES)):
        return others
    return [name for name in others if name in layout.texts or _is_name_attribute(name)]


def _refuse_separate_times(sample: Chunk, layout: Layout, date_columns: list[str], option_names: OptionNames) -> None:
    """Raise InputError if the columns of values have times of their own.

    The trends of some control systems do: Temp Time, Temp Value, Flow Time, Flow Value.
    """
    chosen = layout.time[0]
    value_places = [sample.names.index(name) for name in layout.values]
    for name in date_columns:
        is_named_alike = _last_word(name) in (_last_word(chosen), "2")  # a repeated name ends in (2)
        is_among_values = min(value_places) < sample.names.index(name) < max(value_places)
        if is_named_alike and is_among_values and (sample.cells[name] != sample.cells[chosen]).any():
            raise InputError(
                f'{sample.label}: the values after "{name}" have other times than those after "{chosen}"',
                fix=f"read one at a time, with {option_names.time_column} and {option_names.value_column}",
            )


def _last_word(name: str) -> str:
    return key_of(name).split("_")[-1]


def _with_decimal_marks(
    table: Table, sample: Chunk, spellings: dict[str, Spelling], value_columns: list[str], given: str | None
) -> dict[str, Spelling]:
    """Give each column the mark that is given, or else its own, or else that of the columns of values."""
    shared = numbers.common_decimal(spellings[name] for name in value_columns)
    completed = {}
    for name, spelling in spellings.items():
        decimal = given or spelling.decimal or shared
        if not decimal and table.separator == ";" and numbers.could_be_either(sample.cells[name], spelling).any():
            decimal = ","  # among semicolons, 1,234 has a decimal comma
        completed[name] = replace(spelling, decimal=decimal)
    return completed


def _refuse_doubtful_points(table: Table, sample: Chunk, layout: Layout, name: str, option_names: OptionNames) -> None:
    """Raise InputError for cells such as 941 and 1.011 among semicolons, which are likely whole numbers."""
    cells = sample.cells[name]
    spelling = layout.spellings[name]
    if table.separator != ";" or spelling.decimal:
        return
    ambiguous = numbers.could_be_either(cells, spelling, ".")
    if not ambiguous.any():
        return

    has_hundreds = cells.str.contains(r"^\d{3}$").any()
    has_dotted_dates = sample.cells[layout.time[0]].str.contains(r"^\d+\.\d+\.").any()
    if has_hundreds or has_dotted_dates:
        raise InputError(
            f"{sample.quote_first(ambiguous, name)} could have a decimal point or a thousands point",
            fix=f'set {option_names.decimal} to "." or ","',
        )
