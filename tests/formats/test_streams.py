"""Other people's records: each format against its specification's examples, and against any bytes."""

import json
import math
import re
from decimal import Decimal
from typing import get_args, get_type_hints

import pytest
from confluent_kafka.schema_registry import Schema, SchemaReference
from confluent_kafka.schema_registry.avro import AvroDeserializer
from confluent_kafka.serialization import MessageField, SerializationContext
from hypothesis import given
from hypothesis import strategies as st

from producers import MEASUREMENT, as_json, forms
from sensieve.api.configuring import configure
from sensieve.config.settings import Source
from sensieve.core.errors import InputError, RegistryTrouble
from sensieve.core.times import DAY, EPOCH, MINUTE, SECOND, from_rfc3339
from sensieve.formats.streams import own_json
from sensieve.formats.streams.decoders import OWN_FORMAT, PARSERS, decoder_for
from sensieve.formats.streams.problems import CAUSES
from sensieve.protocol.records import Records
from signals import MONDAY
from strategies import damaged, documents

SENT = MONDAY + 7 * SECOND
T = MONDAY // SECOND


def decoder(form, settings=None, **source):
    config = configure({"sources": [{"topic": "plant.*", "format": form, **source}], **(settings or {})})
    decode = decoder_for(config.settings.sources[0], config)

    def read(*values):
        values = [each.encode() if isinstance(each, str) else each for each in values]
        return decode(Records("plant.a", 0, range(len(values)), values, lambda _: b"gate", lambda _: SENT // 1000))

    return read


def rows(decoded):
    assert not decoded.problems
    batch = decoded.batch
    values = [None if math.isnan(value) else value for value in batch.value.tolist()]
    return list(zip(batch.ids, ((batch.time - MONDAY) / SECOND).tolist(), values, strict=True))


def problem(decoded):
    [found] = decoded.problems.values()
    return f"{found.cause}: {found}"


def test_every_format_that_the_settings_allow_has_a_parser():
    assert set(get_args(get_type_hints(Source)["format"])) == {OWN_FORMAT, *PARSERS}


def test_line_protocol_gives_a_sensor_for_each_number_with_the_tags_as_attributes():
    decoded = decoder("influx")(
        f'# note\r\nair,site=north,host=a temp=21.5,fans=3i,ok=t,note="up, \\"fine\\"\nsince=1 " {T}000000000\r\n\n'
        f"air,host=a,site=north temp=-2e1 {T + 1}000\n"
        "my\\ tank,in\\=let=a\\,b\\c value=7u"
    )
    assert rows(decoded) == [
        ("air,host=a,site=north/temp", 0, 21.5),
        ("air,host=a,site=north/fans", 0, 3),
        ("air,host=a,site=north/temp", 1, -20),
        ("my tank,in=let=a,b\\c", 7, 7),
    ]
    assert decoded.batch.context[0] == {"site": "north", "host": "a"}


@pytest.mark.parametrize(
    "line", ["air", "air temp", "air,site temp=1", "air temp=warm", 'air n="open', "air t=1 1.5", "a t=1_0"]
)
def test_a_bad_line_is_named_and_takes_no_other_with_it(line):
    decoded = decoder("influx")(f"a value=1\n{line}\nb value=2")
    assert (decoded.batch.ids, problem(decoded)[:26]) == (["a", "b"], "not_line_protocol: item 2:")


words = st.text(st.sampled_from('ab ,="\\é'), min_size=1, max_size=5).filter(lambda text: not text.endswith("\\"))
numbers = st.floats(allow_nan=False, allow_infinity=False) | st.integers(-(2**63), 2**63 - 1)
metrics = st.fixed_dictionaries(
    {
        "name": words,
        "tags": st.dictionaries(words, words, max_size=3),
        "fields": st.dictionaries(words, numbers | st.booleans() | st.text(max_size=5), min_size=1, max_size=4),
        "timestamp": st.integers(10**18, 2 * 10**18),
    }
)


def as_line(metric):
    def name(text, special="[ ,=]"):
        return re.sub(special, r"\\\g<0>", text)

    def value(field):
        return '"' + name(field, r'["\\]') + '"' if isinstance(field, str) else f"{field}{'i' * (type(field) is int)}"

    tags = "".join(f",{name(key)}={name(text)}" for key, text in metric["tags"].items())
    fields = ",".join(f"{name(key)}={value(field)}" for key, field in metric["fields"].items())
    return f"{name(metric['name'])}{tags} {fields} {metric['timestamp']}"


@given(st.lists(metrics, min_size=1, max_size=3))
def test_any_metrics_read_the_same_as_lines_and_as_telegrafs_json(batch):
    lines, whole = decoder("influx")("\n".join(map(as_line, batch))), decoder("telegraf")(as_json({"metrics": batch}))
    assert rows(lines) == rows(whole) == rows(decoder("telegraf")(*map(as_json, batch)))
    assert lines.batch.context == whole.batch.context
    sent = [float(field) for metric in batch for field in metric["fields"].values() if type(field) in (int, float)]
    assert lines.batch.value.tolist() == sent


def test_senml_resolves_base_fields_and_relative_times():
    pack = [
        {"bn": "urn:dev:ow:10e:", "bt": T, "bu": "A", "bver": 5, "n": "voltage", "u": "V", "v": 120.1},
        {"n": "current", "t": -5, "v": 1.2},
        {"n": "door", "vb": True},
        {"bn": "meter", "bv": 1000, "bs": 50, "v": 1, "future": "ignored"},
        {"n": ":total", "s": 2, "t": 0.5},
        {"bt": 0, "t": -2, "v": 3},
    ]
    decoded = decoder("senml")(as_json(pack))
    assert rows(decoded) == [
        ("urn:dev:ow:10e:voltage", 0, 120.1),
        ("urn:dev:ow:10e:current", -5, 1.2),
        ("meter", 0, 1001),
        ("meter:total", 0.5, 52),
        ("meter", 5, 1003),
    ]
    assert decoded.batch.context[:2] == [{"unit": "V"}, {"unit": "A"}]


@pytest.mark.parametrize(
    ("second", "kept", "message"),
    [
        ({"n": "b", "v": 2, "new_": 1}, ["a", "c"], "must be understood"),
        ({"n": "b", "v": "2"}, ["a", "c"], "Expected `float"),
        ({"v": 2}, ["a", "c"], "has 0 characters"),
        ({"bver": 11}, [], "version 11"),
        ({"bt": "noon"}, [], "item 2: Expected `float"),
    ],
)
def test_a_senml_pack_is_refused_whole_only_if_a_base_field_is_wrong(second, kept, message):
    decoded = decoder("senml")(as_json([{"n": "a", "v": 1}, second, {"n": "c", "v": 3}]))
    assert (decoded.batch.ids, message in problem(decoded)) == (kept, True)


@given(
    st.lists(st.tuples(st.text("ab:", min_size=1), st.integers(0, 10**6), st.integers(-99, 99)), min_size=1), st.data()
)
def test_senml_reads_the_same_however_it_is_split_into_base_fields(readings, data):
    pack, base = [], {"bn": "", "bt": 0, "bv": 0}
    for name, second, value in readings:
        changed = {}
        if not name.startswith(base["bn"]) or data.draw(st.booleans()):
            changed["bn"] = name[: data.draw(st.integers(0, len(name)))]
        changed |= data.draw(
            st.fixed_dictionaries({}, optional={"bt": st.integers(0, 2 * T), "bv": st.integers(-9, 9)})
        )
        base |= changed
        pack.append(changed | {"n": name[len(base["bn"]) :], "t": T + second - base["bt"], "v": value - base["bv"]})
    assert rows(decoder("senml")(as_json(pack))) == readings


@pytest.mark.parametrize(
    ("mapping", "record", "expected"),
    [
        ({}, {"deviceId": 7, "ts": T, "value": "1.5", "rssi": -60}, [("7", 0, 1.5)]),
        (
            {},
            {"id": "a", "time": "2026-01-05 01:00:00+01:00", "t1": 1, "env": {"rh": None}, "seq": 9, "ok": True},
            [("a/t1", 0, 1), ("a/env.rh", 0, None)],
        ),
        ({}, [{"sensor": "a", "timestamp": str(T), "values": {"x": 1}}], [("a/x", 0, 1)]),
        ({"sensor": "{@topic}/{@key}", "time": "@kafka"}, 21.5, [("plant.a/gate", 7, 21.5)]),
        ({"values": ["state"]}, {"entity_id": "e", "last_changed": T, "state": "unavailable"}, [("e", 0, None)]),
        ({"values": ["on"]}, {"id": "a", "t": T, "on": True}, [("a", 0, 1)]),
        (
            {"values": ["d.*"], "sensor": "{@field}@{m.0}"},
            {"m": ["x"], "t": T, "d": {"p": 1, "s": "ok"}, "n": 2},
            [("d.p@x", 0, 1)],
        ),
        (
            {"each": "log", "time_format": "%d.%m.%Y %H:%M"},
            {"id": "a", "log": [{"t": "05.01.2026 00:01", "value": 2}]},
            [("a", 60, 2)],
        ),
        ({"time_format": "ms"}, {"id": "a", "t": 1500, "value": 2}, [("a", 1.5 - T, 2)]),
        ({}, {"entity_id": "e", "last_changed": T, "state": "21.5", "attributes": {"step": 1}}, [("e", 0, 21.5)]),
        ({}, {"entity_id": "e", "last_changed": T, "state": "on", "attributes": {"step": 1}}, []),
        ({}, {"id": "a", "ts": T, "state": "ok", "heat": "21.5"}, [("a/heat", 0, 21.5)]),
        ({}, {"sensor": "heat", "device_id": 7, "ts": T, "value": 1}, [("7/heat", 0, 1)]),
        ({}, {"id": "a", "type": "heat", "ts": T, "value": 1, "timezone": "+01:00"}, [("a/heat", 0, 1)]),
        ({}, {"schema": {}, "payload": {"id": "a", "ts": "202601050001", "value": 1}}, [("a", 60, 1)]),
        ({}, {"id": "a", "ts": 20260105000002, "value": 1, "timezone": ""}, [("a", 2, 1)]),
        ({"each": "log"}, {"id": "a", "timestamp": T + 9, "log": [{"t": T, "x": 2}]}, [("a/x", 0, 2)]),
        ({"time_format": "%d.%m.%Y %H %Z"}, {"id": "a", "t": "05.01.2026 01 CET", "value": 2}, [("a", 0, 2)]),
        ({"values": ["flow"]}, {"heartbeat": 1, "id": "a", "t": T}, []),
    ],
)
def test_a_mapping_or_the_usual_names_find_the_readings_in_any_json(mapping, record, expected):
    assert rows(decoder("json", **mapping)(as_json(record))) == expected


def test_context_comes_from_usual_names_the_mapping_and_the_rules_covariates():
    read = decoder("json", {"sensors": [{"covariates": ["wind"]}]}, context={"heat": "weather.t", "use": "kind"})
    meta = {"Site": 7, "timezone": "Europe/Paris"}
    record = {
        "id": "a",
        "t": "2026-01-05T01:00",
        "kw": 5,
        "wind": 2,
        "weather": {"t": 3.5},
        "kind": "mill",
        "meta": meta,
    }
    assert rows(decoded := read(as_json(record))) == [("a/kw", 0, 5)]
    assert decoded.batch.context == [{"site": "7", "timezone": "Europe/Paris", "wind": 2, "heat": 3.5, "use": "mill"}]


@pytest.mark.parametrize(
    ("mapping", "record", "message"),
    [
        (
            {},
            '{"mac": "a", "t": 1, "value": 1}',
            'bad_sensor_id: set the source\'s sensor .* "@key"; the record has mac, t',
        ),
        ({}, '{"id": "a", "when": 1, "value": 1}', 'bad_timestamp: set the source\'s time to a field or to "@kafka"'),
        ({"sensor": "mac"}, '{"id": "a", "t": 1, "value": 1}', 'there is no "mac" to name the sensor'),
        ({}, '{"id": "a", "t": "03/04/2026", "value": 1}', "bad_timestamp: .* set time_format"),
        ({}, '{"id": "a", "t": 1, "value": "1,5"}', "wrong_shape: \"value\" holds '1,5'"),
        ({}, '{"id": "a", "t": 21.5, "h": 40}', 'bad_timestamp: "t" holds 21.5, too small'),
        ({}, json.dumps({"id": "a", "x": [0] * 100_001}), "too_large: an object has"),
        ({}, json.dumps({"id": "a", "t": T, "x": [0] * 70_000, "site": "s" * 250}), "too_large: with a copy"),
        ({"each": "log"}, '{"id": "a"}', 'no array at "log"'),
        ({}, '{"id": "\\ud800", "t": 1e9, "value": NaN}', "wrong_shape"),
        ({}, b'\0\0\0\0\1{"id": "a"}', 'try "avro" or "json-schema"'),
        ({}, "[" * 99 + "]" * 99, "too_deep"),
        ({"time": "@kafka", "sensor": "@key"}, json.dumps([1] * 100_001), "too_large"),
    ],
    ids=range(13),
)
def test_what_a_mapping_cannot_find_is_rejected_with_the_cure(mapping, record, message):
    decoded = decoder("json", **mapping)(record)
    assert (re.search(message, problem(decoded)) is not None, len(decoded.batch)) == (True, 0)


def test_a_bad_value_takes_no_other_and_a_tombstone_is_passed_over():
    record = {"id": "a", "t": T, "x": {"value": "broken", "unit": "V"}, "y": {"value": 2, "unit": "A"}}
    decoded = decoder("json", values=["x.value", "y.value"])(None, as_json(record))
    assert (decoded.batch.ids, decoded.batch.context, list(decoded.problems)) == (["a/y.value"], None, [1])


def test_a_template_tells_apart_senml_records_that_differ_only_in_their_unit():
    pack = [{"bn": "dev", "bt": T, "u": "%RH", "v": 20}, {"u": "lon", "v": 24.3}]
    assert decoder("senml", sensor="{@series}/{unit}")(as_json(pack)).batch.ids == ["dev/%RH", "dev/lon"]


@pytest.mark.parametrize("form", ["sensieve", "json"])
def test_the_time_of_sending_tells_the_passes_through_the_repeated_hour_apart(form):
    config = configure({"sources": [{"topic": "a", "format": form}], "timezone": "Europe/Paris"})
    record = as_json({"sensor_id": "a", "timestamp": "2026-10-25T02:10:00", "value": 1})
    first = from_rfc3339("2026-10-25T00:10:00Z")
    sent = [(first + delay) // 1000 for delay in (MINUTE, 61 * MINUTE, DAY)]
    decoded = decoder_for(config.settings.sources[0], config)(
        Records("a", 0, range(3), [record] * 3, None, sent.__getitem__)
    )
    assert (decoded.batch.time - first).tolist() == [0, 60 * MINUTE, 0]


def test_a_re_keyed_reading_leaves_behind_the_context_that_means_nothing():
    record = {"sensor_id": "a", "timestamp": T, "value": 1, "context": {"site": "n", "wave": [0.5] * 400_000}}
    [(_, data)] = own_json.encode(decoder("sensieve")(as_json(record)).batch, configure(None))
    assert json.loads(data)["context"] == {"site": "n"}


def test_avro_is_read_by_its_writers_schema_with_references_and_logical_types(registry):
    place = {"type": "record", "name": "a.Place", "fields": [{"name": "site", "type": "string"}]}
    registry.client.register_schema("a/place", Schema(json.dumps(place), "AVRO"))
    energy = {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2}
    fields = [*MEASUREMENT["fields"][::2], {"name": "place", "type": "a.Place"}, {"name": "kwh", "type": energy}]
    schema = Schema(json.dumps(MEASUREMENT | {"fields": fields}), "AVRO", [SchemaReference("a.Place", "a/place", 1)])
    document = {"device": "m", "at": EPOCH.replace(2026, 1, 5), "place": {"site": "north"}, "kwh": Decimal("12.34")}
    record = registry.serializer(schema)(document)
    fresh = type(registry.client)(registry.client._conf)
    assert AvroDeserializer(fresh)(record, SerializationContext("any", MessageField.VALUE)) == document

    read, before = decoder("avro", time="at"), registry.requests
    assert rows(decoded := read(record, record)) == [("m/kwh", 0, 12.34)] * 2
    assert (decoded.batch.context[0], registry.requests - before) == ({"site": "north"}, 2)
    assert "not_avro" in problem(read(record[:-2])) and "not_avro" in problem(read(record + b"\0"))  # noqa: PT018
    assert "bad_framing" in problem(read(b"{}"))
    assert "unknown_schema" in problem(read(b"\0\0\0\0\x63"))


@pytest.mark.parametrize("kind", [["null", "Node"], {"type": "array", "items": "null"}])
def test_a_schema_under_which_a_record_could_never_end_is_refused(registry, kind):
    schema = {"type": "record", "name": "Node", "fields": [{"name": "next", "type": kind}]}
    registry.client.register_schema("node", Schema(json.dumps(schema), "AVRO"))
    assert "schema 1 cannot be used" in problem(decoder("avro")(b"\0\0\0\0\1\xfe" + b"\xff" * 7 + b"\x02" * 900_000))


def test_a_registry_that_is_away_or_refuses_rejects_nothing(registry, monkeypatch):
    record = forms(registry)["avro"][1]("north", MONDAY, {"a": 1.0})[0]
    for name, value, message in [
        ("_PASSWORD", "wrong-s3cret", "denies access"),
        ("", f"{registry.url}/elsewhere", "gave no schema"),
        ("", "http://127.0.0.1:1", "does not answer"),
    ]:
        with monkeypatch.context() as patch:
            patch.setenv(f"SENSIEVE_REGISTRY{name}", value)
            with pytest.raises(RegistryTrouble, match=message) as error:
                decoder("avro", time="at")(record)
        assert "s3cret" not in str(error.value)
    monkeypatch.delenv("SENSIEVE_REGISTRY")
    with pytest.raises(InputError, match="needs a schema registry"):
        decoder("avro")


@pytest.mark.parametrize("form", PARSERS)
def test_no_bytes_stop_a_decoder_or_touch_the_records_around_them(form, registry):
    mapping, write = forms(registry)[form]
    read, good = decoder(form, **mapping), write("north", MONDAY, {"a": 1.5, "b": 2.0})[0]
    alone = rows(read(good))

    @given(
        st.binary() | damaged(st.just(good)) | documents.map(as_json) | documents.map(lambda d: b"\0" * 5 + as_json(d))
    )
    def outlasts(data):
        decoded = read(good, data, good)
        assert {each.cause for each in decoded.problems.values()} <= set(CAUSES)
        assert decoded.problems.keys() <= {1}
        decoded.problems.clear()
        assert rows(decoded)[: len(alone)] == rows(decoded)[-len(alone) :] == alone
        again = own_json.decode(
            [data for _, data in own_json.encode(decoded.batch, configure(None))],
            range(len(decoded.batch)),
            configure(None),
        )
        assert (again.problems, again.batch.ids) == ({}, decoded.batch.ids)

    outlasts()
