"""What each release has stored opens whole. write_sample.py and write_pipeline_sample.py make the samples."""

import lzma
import os
from pathlib import Path

import numpy as np
import pytest
import redis
from confluent_kafka import Producer
from msgspec import convert, msgpack

import sensieve as api
from deployment import in_parts, json_lines, reading, sensieve
from sensieve import detectors
from sensieve.core.state.fields import FORMAT
from sensieve.core.times import HOUR, SECOND
from sensieve.protocol.records import Alert
from signals import MONDAY

RELEASES = ["9c0ee4f"]
SAMPLES = Path(__file__).parent / "samples"


def load(name):
    return msgpack.decode(lzma.decompress((SAMPLES / f"{name}.xz").read_bytes()))


@pytest.mark.parametrize("name", ["format-1", *(f"workers-{release}" for release in RELEASES)])
def test_workers_carry_on_from_a_stored_sample(name, deployment, apache_kafka, redis_url, tmp_path):
    """Each has open incidents, waiting and unread candidates, and a trained sensor.

    format-1 has the earliest layout of its format, so it needs migrations. It must end as an unbroken run does.
    A release's sample has that release's own alerts to the end.
    """
    sample = load(name)
    deployment.configure(partitions=2)
    deployment.cluster.prepare("candidates", "alerts")
    for key, fields in sample["redis"].items():
        redis.from_url(redis_url).hset(os.environ["SENSIEVE_PREFIX"] + key, mapping=fields)
    producer = Producer({"bootstrap.servers": apache_kafka})
    for topic, records in sample["kafka"].items():
        for partition, key, value, headers in records:
            producer.produce(deployment.cluster.name(topic), value, key, partition, headers=list(map(tuple, headers)))
    assert producer.flush(30) == 0
    assert sum(len(profile["members"]) for profile in json_lines(sensieve("profiles").stdout)) == 19
    [explained] = json_lines(sensieve("explain", "pump-3").stdout)
    assert (explained["readings"], explained["peers"]) == (sample["rows"] // 18, 5)

    (_, rest), unbroken = in_parts(tmp_path, sample["rows"] // 18)
    deployment.start_both()
    sensieve("publish", rest)
    deployment.send(reading((MONDAY + 400 * HOUR) // SECOND, 1000, "trained"))
    deployment.drain()
    *alerts, trained = convert(deployment.alerts(), list[Alert])  # the stored ones may lack later fields
    assert_same_alerts(alerts, convert(sample.get("alerts", unbroken), list[Alert]))
    assert (trained.sensor_id, trained.fleet) == ("trained", "other")


@pytest.mark.parametrize("release", RELEASES)
def test_a_pipeline_carries_on_as_the_release_that_saved_it_did(release):
    """A saved pipeline has the layout of every table, so this also fails for any change that lacks its migration."""
    sample = load(f"pipeline-{release}")
    result = api.Pipeline(sample["config"], state=sample["state"]).push(sample["readings"])
    assert_same_alerts(result.alerts, convert(sample["alerts"], list[Alert]))
    assert {alert.kind for alert in result.alerts} == {"anomaly", "stuck", "silent", "machine"}
    assert result.scores["sensor_id"].to_list() == sample["scores"]["sensor_id"]
    for name in "expected", "score":
        np.testing.assert_allclose(result.scores[name], np.array(sample["scores"][name], float), rtol=1e-6, atol=1e-6)


def assert_same_alerts(alerts, expected):
    """The last digits of a number may differ from one kind of CPU to another."""
    assert [alert.id for alert in alerts] == [alert.id for alert in expected]
    for alert, other in zip(alerts, expected, strict=True):
        for name in Alert.__struct_fields__:
            value = getattr(other, name)
            assert getattr(alert, name) == (pytest.approx(value) if isinstance(value, float) else value)


def test_a_changed_layout_is_refused_until_it_has_a_migration(monkeypatch):
    sample = load(f"pipeline-{RELEASES[0]}")
    gaussian = detectors.REGISTRY[0]
    monkeypatch.setattr(gaussian, "state", gaussian.state[list(gaussian.state.names[:-1])])
    with pytest.raises(api.InputError, match=r"detector\.gaussian.* cannot be read"):
        api.Pipeline(sample["config"], state=sample["state"])


@pytest.mark.parametrize("command", ["content", "check"])
def test_a_newer_format_is_refused_and_left_alone(command, deployment, redis_url):
    client, key = redis.from_url(redis_url), f"{os.environ['SENSIEVE_PREFIX']}:{{content:2}}"
    client.hset(key, mapping={"format": FORMAT + 1, "offset": 7})
    message = f"{key} in Redis has format {FORMAT + 1}, and this Sensieve reads up to {FORMAT}; upgrade Sensieve\n"
    assert sensieve(command, status=1).stderr.endswith(message)
    assert client.hlen(key) == 2


@pytest.mark.parametrize(
    "damage", [{"sensor": b"\xc1"}, {"offset": "x"}, {"epoch": "x"}], ids=lambda each: next(iter(each))
)
def test_a_damaged_checkpoint_is_named(damage, deployment, redis_url):
    key = f"{os.environ['SENSIEVE_PREFIX']}:{{content:2}}"
    redis.from_url(redis_url).hset(key, mapping={"format": FORMAT, "offset": 7} | damage)
    assert f"sensieve: {key} in Redis is damaged" in sensieve("content", "--metrics-port", 0, status=1).stderr
