"""The records of a source topic, in whichever format, as readings."""

from collections.abc import Callable, Iterable

from sensieve.config import Config
from sensieve.config.settings import Source
from sensieve.core.limits import MAX_READINGS
from sensieve.formats.streams import documents, influx, own_json, own_json_fast, senml
from sensieve.formats.streams.mapping import Mapping
from sensieve.formats.streams.own_json import Columns, Decoded, Unreadable
from sensieve.formats.streams.points import Envelope, Point
from sensieve.protocol.records import Records

Parser = Callable[[bytes, Envelope], Iterable[Point | Unreadable]]
Decoder = Callable[[Records], Decoded]


def decoder_for(source: Source | None, config: Config) -> Decoder:
    """It raises ServerError if it needs a schema registry that is away."""
    if source is None or source.format == "sensieve":
        return own_json_fast.Decoder(config)
    parse = _parser(source, config)
    mapping = Mapping(source, config)
    return lambda records: _decode(records, parse, mapping)


def _parser(source: Source, config: Config) -> Parser:
    if source.format == "avro":
        from sensieve.formats.streams.avro import Avro

        read = Avro(config.settings.registry).read
    elif source.is_document:
        read = documents.framed_json if source.format == "json-schema" else documents.plain_json
    else:
        parsers: dict[str, Parser] = {"influx": influx.lines, "telegraf": influx.telegraf_json, "senml": senml.pack}
        return parsers[source.format]
    return lambda data, _: documents.points(read(data), source.each)


def _decode(records: Records, parse: Parser, mapping: Mapping) -> Decoded:
    """A bad point does not take the others of its record with it. A tombstone is passed over."""
    columns = Columns()
    problems = dict[int, Unreadable]()

    def report(problem: Unreadable) -> None:
        problems.setdefault(record, problem.at(f"item {number + 1}") if number else problem)

    for record, (data, offset) in enumerate(zip(records.values, records.offsets, strict=True)):
        envelope = Envelope(records, offset)
        start = len(columns.ids)
        try:
            for number, point in enumerate(() if data is None else parse(own_json.within_size(data), envelope)):
                try:
                    if isinstance(point, Unreadable):
                        raise point
                    readings = mapping.readings(point, envelope, report)
                except Unreadable as problem:
                    report(problem)
                else:
                    columns.extend(offset, len(columns.ids) - start, *readings)
                if max(number + 1, len(columns.ids) - start) > MAX_READINGS:
                    raise Unreadable("too_large", f"the record holds too many readings; send at most {MAX_READINGS:,}")
        except Unreadable as problem:
            problems[record] = problem
            columns.cut(start)
    return Decoded(columns.batch(), problems)
