"""Files of readings, in whatever shape, as one stream in time order."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from sensieve.config import Config
from sensieve.core.errors import InputError
from sensieve.formats.files.conversion import Conversion
from sensieve.formats.files.infer.layout import Layout, find_layout
from sensieve.formats.files.options import ReadOptions
from sensieve.formats.files.spool import Spool
from sensieve.formats.files.tables import open_table
from sensieve.formats.files.tables.table import Chunk, Table
from sensieve.formats.names import ID_NAMES, TIME_NAMES
from sensieve.protocol.records import Batch

Finder = Callable[[Table, Chunk, ReadOptions], Layout]


@dataclass(frozen=True)
class Listener:
    warn: Callable[[str], None]
    tell: Callable[[str], None] = lambda _: None  # how a file was read
    advance: Callable[[str, float], None] = lambda *_: None  # a file, and the share of it that is done


def open_files(paths: Sequence[Path], config: Config, options: ReadOptions, listener: Listener) -> Spool:
    tables = (open_table(path, options, (*TIME_NAMES, *ID_NAMES)) for path in paths)
    return spool_tables(tables, config, options, listener)


def read_files(paths: Sequence[Path], config: Config, warn: Callable[[str], None]) -> Batch:
    """All in memory, with every option guessed."""
    return open_files(paths, config, ReadOptions(), Listener(warn)).whole()


def spool_tables(
    tables: Iterable[Table], config: Config, options: ReadOptions, listener: Listener, find: Finder = find_layout
) -> Spool:
    """Each is read to its end first, so that a fault in it stops the command before anything is judged or sent."""
    spool = Spool()
    described = set()
    for table in tables:
        if (sample := next(table.chunks(), None)) is None:
            raise InputError(f"{table.label}: there are no readings under the header")
        if len(table.names) < 2:
            raise InputError(
                f"{table.label}: it needs a column of times and one of values; if it has them, set --separator"
            )
        conversion = Conversion(table, find(table, sample, options), sample, config, spool)
        for chunk in table.chunks():
            conversion.add(chunk)
            listener.advance(table.label, table.progress())
        warnings = conversion.finish()
        listener.tell(conversion.describe())
        for warning in (*table.doubts, *table.warnings, *warnings):
            listener.warn(warning)
        described |= conversion.described
    wanted = {name for rule in config.rules for name in rule.covariates or ()}
    for name in sorted(wanted - described - set(map(config.as_covariate, spool.ids) if wanted else ())):
        listener.warn(f'no column or sensor has values for the covariate "{name}"')
    return spool
