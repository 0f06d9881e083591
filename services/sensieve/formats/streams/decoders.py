"""Makes the decoder for a source's format. A decoder turns the records of a topic into a batch of readings.

To add a format:

1. Write its parser in a new file. `points.Parser` states the contract, and senml.py is a short example.
2. Add it to `PARSERS` below.
3. Add its name to `Source.format` in config/settings.py.
4. Add a sample record to `forms` in tests/support/producers.py. The tests then feed the parser damaged copies of it.
"""

from collections.abc import Callable

from sensieve.config import Config
from sensieve.config.settings import Source
from sensieve.core.limits import MAX_READINGS
from sensieve.formats.streams import documents, influx, own_json_fast, senml
from sensieve.formats.streams.checks import within_size
from sensieve.formats.streams.columns import Columns, Decoded
from sensieve.formats.streams.mapping import PointMapper
from sensieve.formats.streams.points import Envelope, Parser
from sensieve.formats.streams.problems import Unreadable
from sensieve.protocol.records import Records

Decoder = Callable[[Records], Decoded]

# It is called when a decoder is made, and raises InputError if the settings cannot work.
ParserMaker = Callable[[Source, Config], Parser]

OWN_FORMAT = "sensieve"  # it needs no mapping, so it has a decoder of its own and no parser


def _always(parser: Parser) -> ParserMaker:
    """Return the maker of a parser that needs no settings."""
    return lambda _source, _config: parser


def _make_avro_parser(source: Source, config: Config) -> Parser:
    from sensieve.formats.streams import avro  # only now, since its library is an extra

    return avro.make_parser(source, config)


# By the names that `format` takes in a `[[sources]]` table.
PARSERS: dict[str, ParserMaker] = {
    "json": documents.make_json_parser,
    "json-schema": documents.make_framed_json_parser,
    "avro": _make_avro_parser,
    "influx": _always(influx.parse_lines),
    "telegraf": _always(influx.parse_telegraf_json),
    "senml": _always(senml.parse_pack),
}


def decoder_for(source: Source | None, config: Config) -> Decoder:
    """Return the decoder for a source's records, or for Sensieve's own readings topic if `source` is None.

    No bytes make a decoder raise: what it cannot read is in `Decoded.problems`, and other records are not affected.
    It raises ServerError if it needs a schema registry that is away, and may then be given the same records again.

    >>> decode = decoder_for(Source(topic="plant", format="influx"), Config())
    >>> line = b"air,site=north temp=21.5,fans=3i 1767603600"
    >>> batch = decode(Records("plant", 0, [0], [line], key=lambda _: None, sent=lambda _: 0)).batch
    >>> batch.ids, batch.value.tolist()
    (['air,site=north/temp', 'air,site=north/fans'], [21.5, 3.0])
    """
    if source is None or source.format == OWN_FORMAT:
        return own_json_fast.Decoder(config)
    make_parser = PARSERS[source.format]
    return _PointDecoder(make_parser(source, config), PointMapper(source, config))


class _PointDecoder:
    """The decoder of every format that has a parser."""

    def __init__(self, parser: Parser, mapper: PointMapper) -> None:
        self._parser = parser
        self._mapper = mapper

    def __call__(self, records: Records) -> Decoded:
        columns = Columns()
        problems: dict[int, Unreadable] = {}
        for record, (data, offset) in enumerate(zip(records.values, records.offsets, strict=True)):
            if data is None:  # a tombstone
                continue

            length_before = len(columns.ids)
            try:
                problem = self._add_record(columns, data, Envelope(records, offset))
            except Unreadable as whole_record_problem:
                columns.truncate(length_before)
                problem = whole_record_problem
            if problem:
                problems[record] = problem
        return Decoded(columns.batch(), problems)

    def _add_record(self, columns: Columns, data: bytes, envelope: Envelope) -> Unreadable | None:
        """Add a record's readings to `columns`, and return the problem of its first bad point or value.

        Those do not take the rest with them. Raises Unreadable if the record is bad as a whole.
        """
        first_problem = None
        reading_count = 0
        for number, point in enumerate(self._parser(within_size(data), envelope), start=1):
            if isinstance(point, Unreadable):
                problem: Unreadable | None = point
            else:
                ids, times, values, context, problem = self._mapper.readings(point, envelope)
                columns.extend(envelope.offset, reading_count, ids, times, values, context)
                reading_count += len(ids)

            if problem and first_problem is None:
                first_problem = problem.at(f"item {number}") if number > 1 else problem
            if number > MAX_READINGS or reading_count > MAX_READINGS:
                raise Unreadable("too_large", f"the record holds too many readings; send at most {MAX_READINGS:,}")
        return first_problem
