"""Each alert is written once, whichever owners of a partition try."""

import json
from contextlib import closing
from random import Random

import pytest
from kafka.admin import ConfigResource, ConfigResourceType
from msgspec.structs import replace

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


@pytest.fixture
def owner(deployment, apache_kafka):
    cluster = deployment.cluster
    cluster.prepare("candidates", "alerts")
    with closing(SequencedTopic(cluster, "alerts")) as topic:

        def take_over(stored=None):
            ledger = AlertWriter(cluster, topic, ContextMetrics([]), 0, lambda _: True, stored)
            ledger.read_back()
            return ledger

        yield take_over


def write(ledger, *alerts, offset=1):
    ledger.add(alerts, offset)
    ledger.flush()


def written(deployment):
    return [(int(alert["id"]), alert["status"]) for alert in deployment.alerts()]


@pytest.mark.parametrize("seed", range(2))
def test_three_workers_that_all_believe_they_own_the_partition_write_each_alert_once(seed, owner, deployment):
    random, stored = Random(seed), owner().checkpoint()
    alerts = [make(number) for number in range(60) for make in (firing, resolved)]
    left = {owner(stored): list(alerts) for _ in range(3)}
    while busy := [ledger for ledger in left if left[ledger]]:
        ledger, count = random.choice(busy), random.randint(1, 8)
        write(ledger, *left[ledger][:count])
        del left[ledger][:count]
    assert written(deployment) == [(int(a.id), a.status) for a in sorted(alerts, key=lambda alert: alert.sensor_id)]


def test_a_flood_of_alerts_goes_in_several_batches_past_foreign_records(owner, deployment):
    deployment.send(b"junk", None, topic="alerts")
    alerts = [replace(firing(7 * number), reason="x" * 1000) for number in range(2500)]
    first = owner()
    stored = first.checkpoint()
    write(first, *alerts[:2000])
    write(owner(stored), *alerts)
    values = [record.value for record in deployment.read("alerts") if record.value not in (b"junk", None)]
    assert [json.loads(value)["id"] for value in values] == [alert.id for alert in alerts]


def test_a_replay_that_goes_otherwise_leaves_no_incident_open_and_resolves_none_twice(owner, deployment):
    first = owner()
    stored = first.checkpoint()
    write(first, firing(1), firing(2), resolved(2), firing(3))
    second = owner(stored)
    write(second, firing(2), firing(3))
    second.settle([firing(2), firing(3)])
    second.flush()
    write(owner(second.checkpoint()), resolved(2), resolved(3))
    assert written(deployment) == [(number, status) for number in (1, 2, 3) for status in ("firing", "resolved")]


def test_judging_the_past_again_sends_only_what_is_still_open_at_its_end(owner, deployment):
    first = owner()
    first.judge_again(100)
    write(first, firing(1), firing(2), resolved(1), offset=50)
    assert written(deployment) == []
    second = owner(first.checkpoint())
    write(second, offset=100)
    write(second, firing(3), resolved(3), offset=101)
    assert written(deployment) == [(2, "firing"), (3, "firing"), (3, "resolved")]


def test_alerts_go_on_when_kafka_has_forgotten_the_producer(owner, deployment):
    ledger, cluster = owner(), deployment.cluster
    write(ledger, firing(0))

    def remember_for(milliseconds):
        with cluster.admin() as admin:
            admin.alter_configs(
                [ConfigResource(ConfigResourceType.BROKER, "1", {"producer.id.expiration.ms": milliseconds})]
            )

    remember_for("1")
    try:
        place = cluster.partition_for("alerts", b"s0")
        deployment.wait(lambda: not ledger._topic.remembers(place, ledger._stored.producer))
    finally:
        remember_for("86400000")
    write(ledger, resolved(0))
    assert written(deployment) == [(0, "firing"), (0, "resolved")]
