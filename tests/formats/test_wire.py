import json
from datetime import datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sensieve.config import Config
from sensieve.core.limits import MAX_READINGS, MAX_RECORD_BYTES
from sensieve.demo.simulation import simulate
from sensieve.formats.streams import own_json, own_json_fast
from sensieve.protocol.records import Records
from signals import MONDAY, configured
from strategies import damaged


def record(**fields):
    return json.dumps({"sensor_id": "a", "timestamp": "2026-01-05T00:00:00Z", "value": 1.5} | fields).encode()


def decode(*values, config=None):
    return own_json.decode(values, range(len(values)), config or Config())


@pytest.mark.parametrize(
    "stamp",
    [
        MONDAY // 10**6,
        MONDAY / 10**6,
        MONDAY // 1000,
        MONDAY,
        MONDAY * 1000,
        "2026-01-04T19:00:00-05:00",
        "2026-01-05 09:00:00",
    ],
)
def test_every_spelling_of_a_stamp_is_the_same_instant(stamp):
    assert decode(record(timestamp=stamp), config=configured(timezone="Asia/Tokyo")).batch.time.tolist() == [MONDAY]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (None, "empty"),
        (b"\xff\x00", "not_json"),
        (b'{"sensor_id": "a"', "not_json"),
        (b"[" * 100_000, "too_deep"),
        (b"null", "wrong_shape"),
        (b'{"sensor_id": "a", "timestamp": 1}', "wrong_shape"),
        (record(value="high"), "wrong_shape"),
        (record(value=True), "wrong_shape"),
        (record(sensor_id=7), "wrong_shape"),
        (record(sensor_id="\ud800"), "wrong_shape"),
        (record(sensor_id=""), "bad_sensor_id"),
        (record(sensor_id="x" * 257), "bad_sensor_id"),
        (record(timestamp="yesterday"), "bad_timestamp"),
        (record(timestamp=1e300), "bad_timestamp"),
        (record(timestamp=float("nan")), "bad_timestamp"),
        (record(timestamp="0001-01-01T00:00:00+05:00"), "bad_timestamp"),
        (record(context={"timezone": "../../etc"}), "bad_context"),
        (record(context={"timezone": 5}), "bad_context"),
        (record(context={str(n): n for n in range(65)}), "bad_context"),
    ],
    ids=lambda value: repr(value)[:50],
)
def test_a_bad_record_is_named_and_its_neighbours_go_on(data, cause):
    decoded = decode(record(), data, record())
    assert {index: problem.cause for index, problem in decoded.problems.items()} == {1: cause}
    assert len(decoded.batch) == 2


def test_a_bad_reading_in_an_array_does_not_take_the_others():
    decoded = decode(b"[%s,%s,%s]" % (record(), record(value="x"), record(sensor_id="b")))
    assert decoded.batch.ids == ["a", "b"]
    assert str(decoded.problems[0]).startswith("reading 2 of 3: ")


@pytest.mark.parametrize("value", [None, float("nan"), float("inf")])
def test_no_value_is_missing_and_not_rejected(value):
    decoded = decode(record(value=value))
    assert not decoded.problems
    assert not np.isfinite(decoded.batch.value[0])


def test_what_is_published_decodes_to_the_same_readings():
    readings = simulate()[0][:500]
    batch = decode(*(value for _, value in own_json.encode(readings, Config()))).batch
    assert batch.ids == [readings.ids[code] for code in readings.sensor]
    assert (batch.time.tolist(), batch.value.tolist()) == (readings.time.tolist(), readings.value.tolist())
    assert batch.context == readings.context


def nested(depth):
    return record(context={"a": json.loads("[" * (depth - 2) + "]" * (depth - 2))})


def test_input_at_each_limit_is_read():
    brackets_in_text = record(context={"note": '\\"' + "[{" * 100})
    longest = record(sensor_id="é" * 256, context={f"{n:0256}": "x" * 256 for n in range(64)})
    most = b"[%s]" % b",".join([record()] * MAX_READINGS)
    decoded = decode(nested(32), brackets_in_text, longest, most, record().ljust(MAX_RECORD_BYTES))
    assert not decoded.problems
    assert len(decoded.batch) == MAX_READINGS + 4


def test_input_beyond_a_limit_is_rejected_whole_with_the_limit():
    most = b"[%s]" % b",".join([record()] * (MAX_READINGS + 1))
    decoded = decode(nested(33), record(unknown=json.loads(nested(32))), most, record().ljust(MAX_RECORD_BYTES + 1))
    assert [problem.cause for problem in decoded.problems.values()] == ["too_deep"] * 2 + ["too_large"] * 2
    assert str(decoded.problems[2]) == "the record holds 100,001 readings; send at most 100,000"
    assert not len(decoded.batch)


STAMPS = st.one_of(
    st.datetimes(timezones=st.timezones()).map(datetime.isoformat),
    st.datetimes().map(lambda moment: f"{moment.isoformat()}Z"),
    st.from_regex(
        r"20[02]\d-[01]\d-[0-3]\d[T ][0-2]\d:[05-6]\d:[05-6]0(\.\d{0,7})?(Z|[-+,][02]\d:?[06]0|)", fullmatch=True
    ),
    st.integers(-(10**20), 10**20),
    st.floats(),
)
CONTEXTS = st.dictionaries(
    st.sampled_from(["site", "timezone", "t"]), st.sampled_from([7, 1.5, "UTC", "x" * 300, [[]]])
)
READINGS = st.fixed_dictionaries(
    {
        "sensor_id": st.sampled_from(["a", "é", "", "x" * 257]) | st.just("b"),
        "timestamp": STAMPS,
        "value": st.none() | st.floats() | st.integers(),
    },
    optional={
        "context": CONTEXTS,
        "values": st.none() | st.just({"x": 1}),
        "more": st.sampled_from([1, json.loads("[" * 40 + "]" * 40)]),
    },
)
RECORDS = (READINGS | st.lists(READINGS, max_size=3)).map(lambda each: json.dumps(each).encode())


@settings(max_examples=400)
@given(st.lists(RECORDS | RECORDS | damaged(RECORDS) | st.none(), max_size=4))
def test_the_quick_decoder_gives_what_the_careful_one_does(values):
    def told(decoded):
        batch, problems = decoded.batch, {index: (each.cause, str(each)) for index, each in decoded.problems.items()}
        contexts = [batch.context_at(index) or None for index in range(len(batch))]
        return batch.ids, batch.time.tolist(), str(batch.value.tolist()), batch.position.tolist(), contexts, problems

    offsets = range(5, 5 + len(values))
    assert told(own_json_fast.Decoder(Config())(Records("", 0, offsets, values, None, lambda _: 0))) == told(
        own_json.decode(values, offsets, Config())
    )
