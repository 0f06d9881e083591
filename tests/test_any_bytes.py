"""No bytes in a record can stop a worker, or change another sensor's content scores."""

import json
from functools import cache

import msgspec
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from deployment import reading, story
from sensieve.content.stage import ContentStage
from sensieve.context.stage import ContextStage
from sensieve.core.times import DAY, EARLIEST, LATEST, NEVER, SECOND
from sensieve.formats.streams import own_json
from sensieve.formats.streams.problems import CAUSES
from sensieve.protocol import candidates
from sensieve.protocol.candidates import Progress
from signals import MONDAY, configured, noise, saved
from strategies import damaged, scalars

START, HOURS = MONDAY // SECOND, 120
NOW = MONDAY + 300 * DAY
CONFIG = configured(sensors=[{"match": "rogue 1", "detector": "gaussian", "warmup": 2, "silent_after": "1h", "max": 5}])
GOOD = [
    reading(START + 3600 * hour, value + 30 * (hour == HOURS - 1), name, temperature=hour % 9)
    for hour, values in enumerate(noise(2 * HOURS).reshape(-1, 2).tolist())
    for name, value in zip(("good A", "good B"), values, strict=True)
]

anything = st.recursive(scalars, lambda inner: st.lists(inner, max_size=2), max_leaves=3)
landmarks = st.sampled_from([START, NOW // SECOND, NOW // SECOND + 86400 * 20, 0, EARLIEST // SECOND, 9 * 10**10])
keys = st.sampled_from(["site", "fleet", "timezone", "temperature", "unit", ""])
contexts = st.dictionaries(keys, st.sampled_from(["default", "a/b", "Pacific/Apia"]) | anything)
ids = st.sampled_from(["rogue 1", "rogue 2", "rogue/\0"])
odd_readings = st.fixed_dictionaries(
    {"sensor_id": ids | anything, "timestamp": landmarks | anything, "value": scalars}, optional={"context": contexts}
)


@st.composite
def streams(draw):
    """Well-formed runs, long enough to be learned and to move a clock, at any time and of any size."""
    start = draw(landmarks | st.just(LATEST - 150 * 3600 * SECOND))
    step = draw(st.sampled_from([1e-6, 1, 3600, 86400 * 30, 3600 * SECOND, -60]))
    values, names = (
        draw(st.lists(st.floats(-1e30, 1e30), min_size=1, max_size=4)),
        draw(st.lists(ids, min_size=1, max_size=3)),
    )
    context, count = draw(contexts), draw(st.sampled_from([4, 150]))
    return [
        {
            "sensor_id": name,
            "timestamp": start + step * n,
            "value": values[n * n // 50 % len(values)],
            "context": context,
        }
        for n in range(count)
        for name in names
    ]


as_json = (streams() | st.lists(odd_readings, max_size=8) | odd_readings).map(lambda items: json.dumps(items).encode())
records = st.none() | st.binary(max_size=30) | as_json | damaged(as_json)
intrusions = st.lists(st.tuples(st.integers(0, len(GOOD)), records), max_size=7)  # 8 in a row are a new present


def among_good(bad):
    values = list(GOOD)
    for place, data in sorted(bad, key=lambda pair: -pair[0]):
        values.insert(place, data)
    return values


def through_both_stages(values):
    """With a checkpoint and an idle moment after each batch. Return the good sensors' scores, and all blocks."""
    content_store, context_store, scores, sent = {}, {}, [], []
    for start in range(0, len(values), 100):
        content, context = ContentStage(CONFIG, content_store), ContextStage(CONFIG, context_store)
        part = values[start : start + 100]
        decoded = own_json.decode(part, range(start, start + len(part)), CONFIG)
        scored = content.process(decoded.batch, now=NOW)
        assert len(scored.readings) + scored.skipped.total() == len(decoded.batch)
        assert {problem.cause for problem in decoded.problems.values()} <= set(CAUSES)
        good = [decoded.batch.ids[index].startswith("good") for index in scored.taken]
        scores += scored.readings[good][["time", "expected", "lower", "upper", "score"]].tolist() if good else []
        messages = [*scored.blocks, *content.idle(NOW + SECOND), Progress({0: NEVER})]
        sent += (data := [record for message in messages for record in candidates.encode(message)])
        msgspec.json.encode([alert for _, alert in context.process(map(candidates.decode, data)).alerts])
        content_store, context_store = saved(content, content_store), saved(context, context_store)
    return np.array(scores), sent


@cache
def undisturbed():
    return through_both_stages(GOOD)


@given(intrusions)
@example([(150, b"[%s]" % b",".join(reading(NOW // SECOND - 50 + n, 1, "rogue 2") for n in range(50)))])
def test_no_bytes_among_readings_stop_a_stage_or_change_another_sensors_scores(bad):
    assert undisturbed()[0][-1, -1] >= 1
    np.testing.assert_array_equal(through_both_stages(among_good(bad))[0], undisturbed()[0])


@given(st.data())
def test_a_damaged_candidate_record_is_refused_or_harmless(data):
    original = data.draw(st.sampled_from(undisturbed()[1]))
    try:
        message = candidates.decode(data.draw(damaged(st.just(original)) | st.binary()))
    except ValueError:
        return
    assert list(candidates.encode(message)) == [original]


@pytest.mark.parametrize("engine", ["librdkafka", "faust"])
def test_real_workers_outlast_such_records_in_both_topics(engine, deployment):
    bad = []
    given(records)(lambda data: bad.append(data))()
    deployment.send(*GOOD, partition=1)
    deployment.send(*bad, b"\xff" * 1_000_000, key=b"\xfe" * 20_000)
    deployment.send(*bad, topic="candidates")
    deployment.start_both("--engine", engine)
    deployment.drain()
    spikes = [each[:2] for each in story(a for a in deployment.alerts() if a["kind"] == "anomaly")]
    assert {("good A", "firing"), ("good B", "firing")} <= set(spikes)
    assert len(deployment.read("rejected")) > len(bad)
