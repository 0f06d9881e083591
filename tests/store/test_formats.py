"""What each release has stored opens whole."""

import lzma
import os
from pathlib import Path

import pytest
import redis
from confluent_kafka import Producer
from msgspec import convert, msgpack

from deployment import in_parts, json_lines, reading, sensieve
from sensieve.core.state.fields import FORMAT
from sensieve.core.times import HOUR, SECOND
from sensieve.protocol.records import Alert
from signals import MONDAY


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_workers_carry_on_from_a_stored_sample(version, deployment, apache_kafka, redis_url, tmp_path):
    """The sample, from write_sample.py, has open incidents, waiting and unread candidates, and a trained sensor."""
    sample = msgpack.decode(lzma.decompress((Path(__file__).parent / "samples" / f"format-{version}.xz").read_bytes()))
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

    (_, rest), unbroken = in_parts(tmp_path, sample["rows"] // 18)
    deployment.start_both()
    sensieve("publish", rest)
    deployment.send(reading((MONDAY + 400 * HOUR) // SECOND, 1000, "trained"))
    deployment.drain()
    *alerts, trained = deployment.alerts()
    assert convert(alerts, list[Alert]) == convert(unbroken, list[Alert])  # the stored ones lack later fields
    assert (trained["sensor_id"], trained["fleet"]) == ("trained", "other")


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
