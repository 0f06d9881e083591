"""Each alert is written once, whichever owners of a partition try."""

import json
from contextlib import closing
from random import Random

import pytest
from kafka.admin import ConfigResource, ConfigResourceType
from msgspec.structs import replace

from deployment import by_sensor
from sensieve.config.settings import Settings
from sensieve.kafka.in_memory import MemoryCluster, MemorySequencedTopic
from sensieve.kafka.sequenced_topic import SequencedTopic
from sensieve.protocol.records import Alert
from sensieve.runtime.metrics import ContextMetrics
from sensieve.worker.alert_writer import AlertWriter


def firing(number):
    times = {"started_at": "2026-01-05T00:00:00Z", "raised_at": "2026-01-05T00:00:00Z"}
    return Alert(
        id=str(number),
        sensor_id=f"s{number % 7}",
        fleet="f",
        kind="anomaly",
        score=1,
        detector="d",
        reason=".",
        **times,
    )


def resolved(number):
    return replace(firing(number), status="resolved")


class Owner:
    """Called, it gives a new owner of the partition."""

    def __init__(self, cluster, topic):
        cluster.prepare("candidates", "alerts")
        self.cluster = cluster
        self.topic = topic

    def __call__(self, stored=None):
        writer = AlertWriter(self.cluster, self.topic, ContextMetrics([]), 0, lambda _: True, stored)
        writer.read_back()
        return writer

    def written(self):
        ends = self.cluster.ends("alerts", range(self.cluster.partitions("alerts")))
        records = self.topic.read({number: range(end) for number, end in ends.items()})
        alerts = by_sensor(json.loads(record.entry.value) for record in records)
        return [(int(alert["id"]), alert["status"]) for alert in alerts]


@pytest.fixture
def kafka_owner(deployment, apache_kafka):
    with closing(SequencedTopic(deployment.cluster, "alerts")) as topic:
        yield Owner(deployment.cluster, topic)


@pytest.fixture(params=["Apache Kafka", "in memory"])
def owner(request):
    """Both must pass, which keeps the topic in memory true to the real one."""
    if request.param == "Apache Kafka":
        return request.getfixturevalue("kafka_owner")
    cluster = MemoryCluster(Settings())
    return Owner(cluster, MemorySequencedTopic(cluster, "alerts"))


def write(writer, *alerts, offset=1):
    writer.add(alerts, offset)
    writer.flush()


@pytest.mark.parametrize("seed", range(2))
def test_three_workers_that_all_believe_they_own_the_partition_write_each_alert_once(seed, owner):
    random, stored = Random(seed), owner().snapshot()
    alerts = [make(number) for number in range(60) for make in (firing, resolved)]
    left = {owner(stored): list(alerts) for _ in range(3)}
    while busy := [writer for writer in left if left[writer]]:
        writer, count = random.choice(busy), random.randint(1, 8)
        write(writer, *left[writer][:count])
        del left[writer][:count]
    assert owner.written() == [(int(a.id), a.status) for a in sorted(alerts, key=lambda alert: alert.sensor_id)]


def test_a_flood_of_alerts_goes_in_several_batches_past_foreign_records(kafka_owner, deployment):
    owner = kafka_owner
    deployment.send(b"junk", None, topic="alerts")
    alerts = [replace(firing(7 * number), reason="x" * 1000) for number in range(2500)]
    first = owner()
    stored = first.snapshot()
    write(first, *alerts[:2000])
    write(owner(stored), *alerts)
    values = [record.value for record in deployment.read("alerts") if record.value not in (b"junk", None)]
    assert [json.loads(value)["id"] for value in values] == [alert.id for alert in alerts]


def test_a_replay_that_goes_otherwise_leaves_no_incident_open_and_resolves_none_twice(owner):
    first = owner()
    stored = first.snapshot()
    write(first, firing(1), firing(2), resolved(2), firing(3))
    second = owner(stored)
    write(second, firing(2), firing(3))
    second.end_replay([firing(2), firing(3)])
    second.flush()
    write(owner(second.snapshot()), resolved(2), resolved(3))
    assert owner.written() == [(number, status) for number in (1, 2, 3) for status in ("firing", "resolved")]


def test_judging_the_past_again_sends_only_what_is_still_open_at_its_end(owner):
    first = owner()
    first.rejudge_until = 100
    write(first, firing(1), firing(2), resolved(1), offset=50)
    assert owner.written() == []
    second = owner(first.snapshot())
    write(second, offset=100)
    write(second, firing(3), resolved(3), offset=101)
    assert owner.written() == [(2, "firing"), (3, "firing"), (3, "resolved")]


def test_alerts_go_on_when_kafka_has_forgotten_the_producer(kafka_owner, deployment):
    owner = kafka_owner
    writer, cluster = owner(), deployment.cluster
    write(writer, firing(0))

    def remember_for(milliseconds):
        with cluster.admin() as admin:
            admin.alter_configs(
                [ConfigResource(ConfigResourceType.BROKER, "1", {"producer.id.expiration.ms": milliseconds})]
            )

    remember_for("1")
    try:
        place = cluster.partition_for("alerts", b"s0")
        deployment.wait(lambda: not writer._topic.remembers(place, writer._stored.producer))
    finally:
        remember_for("86400000")
    write(writer, resolved(0))
    assert owner.written() == [(0, "firing"), (0, "resolved")]
