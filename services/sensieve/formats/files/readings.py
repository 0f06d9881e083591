"""Reads files of readings, in whatever shape, as one stream in time order."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from sensieve.config import Config
from sensieve.core.errors import InputError
from sensieve.formats.files.conversion import Conversion
from sensieve.formats.files.infer.find_layout import find_layout
from sensieve.formats.files.infer.layout import Layout
from sensieve.formats.files.options import ReadOptions
from sensieve.formats.files.spool import Spool
from sensieve.formats.files.tables import open_table
from sensieve.formats.files.tables.table import Chunk, Table
from sensieve.formats.names import ID_NAMES, TIME_NAMES
from sensieve.protocol.records import Batch

LayoutFinder = Callable[[Table, Chunk, ReadOptions], Layout]  # the chunk is the table's first


@dataclass(frozen=True)
class Listener:
    """The functions that are called while files are read."""

    warn: Callable[[str], None]  # with each warning, once its file has been read to the end
    tell: Callable[[str], None] = lambda _: None  # with one line on how each file was read
    advance: Callable[[str, float], None] = lambda *_: None  # with a file, and the share of it that is done


def open_files(paths: Sequence[Path], config: Config, options: ReadOptions, listener: Listener) -> Spool:
    """Read these files to their end, and return a spool of their readings. Raises InputError."""
    tables = (open_table(path, options, (*TIME_NAMES, *ID_NAMES)) for path in paths)
    return spool_tables(tables, config, options, listener)


def read_files(paths: Sequence[Path], config: Config, warn: Callable[[str], None]) -> Batch:
    """Return all the readings of these files as one batch in memory, with every option guessed."""
    return open_files(paths, config, ReadOptions(), Listener(warn)).whole()


def spool_tables(
    tables: Iterable[Table], config: Config, options: ReadOptions, listener: Listener, find: LayoutFinder = find_layout
) -> Spool:
    """Return a spool of the readings in these tables.

    Each is read to its end first, so that a fault in it stops the command before anything is judged or sent.
    """
    spool = Spool()
    context_keys: set[str] = set()
    for table in tables:
        sample = _first_chunk(table, options)
        layout = find(table, sample, options)
        conversion = Conversion(table, layout, sample, config, spool, options.option_names)
        for chunk in table.chunks():
            conversion.add(chunk)
            listener.advance(table.label, table.progress())

        warnings = conversion.finish()
        listener.tell(conversion.describe())
        for warning in (*table.doubts, *table.warnings, *warnings):
            listener.warn(warning)
        context_keys |= conversion.context_keys

    for name in _missing_covariates(config, context_keys, spool.ids):
        listener.warn(f'no column or sensor has values for the covariate "{name}"')
    return spool


def _first_chunk(table: Table, options: ReadOptions) -> Chunk:
    """Return the table's first rows. Raises InputError if it is too small to hold a reading."""
    sample = next(table.chunks(), None)
    if sample is None:
        raise InputError(f"{table.label}: there are no readings under the header")
    if len(table.names) < 2:
        separator = options.option_names.separator
        fix = f"if it has them, set {separator}" if separator else None
        raise InputError(f"{table.label}: it needs a column of times and one of values", fix=fix)
    return sample


def _missing_covariates(config: Config, context_keys: set[str], sensor_ids: list[str]) -> list[str]:
    """Return the covariates that a rule names, but that neither a reading's context nor a sensor supplies."""
    wanted = set(config.covariates)
    if not wanted:
        return []
    from_sensors = set(map(config.as_covariate, sensor_ids))
    return sorted(wanted - context_keys - from_sensors)
