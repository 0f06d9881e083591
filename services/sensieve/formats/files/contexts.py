"""The context of a file's readings: the attributes and covariates that stand beside them in their row."""

import numpy as np
import polars as pl

from sensieve.config import TEXT_ATTRIBUTES, Config
from sensieve.core.arrays import Array
from sensieve.formats.files.infer import numbers
from sensieve.formats.files.infer.layout import Layout
from sensieve.formats.files.tables.table import Chunk
from sensieve.formats.names import key_of
from sensieve.formats.streams.checks import check_context


def covariate_columns(layout: Layout, config: Config) -> list[str]:
    """Return the columns of values that a rule takes as covariates. They become context, and not sensors."""
    wanted: set[str] = set()
    if layout.ids:
        wanted.update(config.covariates)
    else:
        for column in layout.values:
            wanted.update(_covariates_of(column, config))

    if set(layout.values) <= wanted:
        return []  # a file of covariates alone, such as the weather, holds streams for the sensors of other files
    return [column for column in layout.values if column in wanted]


def context_cells(chunk: Chunk, rows: Array, layout: Layout, columns: list[str]) -> dict[str, pl.Series]:
    """Return these rows of `columns`, as text or as finite numbers, each under the key that it has in a context."""
    by_key = {}
    for column in columns:
        is_name = key_of(column) in TEXT_ATTRIBUTES
        key = key_of(column) if is_name else column
        cells = chunk.cells[column]
        if not is_name and column not in layout.texts:
            cells = numbers.parse(cells, layout.spellings[column])
            is_finite = cells.is_finite().fill_null(False)
            cells = cells.set(~is_finite, None)
        by_key[key] = cells.gather(rows).alias(key)
    return by_key


def encode_contexts(
    by_key: dict[str, pl.Series], row_count: int, value_columns: list[str], layout: Layout, config: Config
) -> pl.Series:
    """Return each reading's context as JSON: row by row, and within a row in the order of `value_columns`.

    Raises Unreadable if a context would be refused in Kafka too.
    """
    keys_by_column = [_keys_for(column, list(by_key), layout, config) for column in value_columns]
    reading_count = row_count * len(value_columns)
    if not any(keys_by_column):
        return _no_contexts(reading_count)
    _check(by_key)

    encoded = {}
    for keys in set(keys_by_column):
        if keys:
            cells = pl.DataFrame([by_key[key] for key in keys])
            encoded[keys] = cells.to_struct().struct.json_encode()
        else:
            encoded[keys] = _no_contexts(row_count)

    column_by_column = pl.concat([encoded[keys] for keys in keys_by_column])
    row_by_row = np.arange(reading_count).reshape(len(value_columns), -1).T.ravel()
    return column_by_column.gather(row_by_row)


def _keys_for(value_column: str, keys: list[str], layout: Layout, config: Config) -> tuple[str, ...]:
    """Return the keys that this column's readings get. In a wide file, a sensor has only those that its rule names."""
    if layout.ids or not keys:
        return tuple(keys)
    wanted = _covariates_of(value_column, config)
    return tuple(key for key in keys if key in wanted)


def _covariates_of(sensor_id: str, config: Config) -> list[str]:
    rule = config.rules[config.rule_index(sensor_id)]
    return rule.covariates or []


def _check(by_key: dict[str, pl.Series]) -> None:
    """Check each distinct row of text, and then the keys."""
    texts = pl.DataFrame([cells for cells in by_key.values() if cells.dtype == pl.String])
    if len(texts):
        for row in texts.unique().iter_rows(named=True):
            check_context({key: cell for key, cell in row.items() if cell is not None})
    check_context(dict.fromkeys(by_key))


def _no_contexts(count: int) -> pl.Series:
    return pl.repeat(None, count, dtype=pl.String, eager=True)
