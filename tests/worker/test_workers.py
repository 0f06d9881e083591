"""What both Kafka engines promise beyond giving the right alerts."""

import base64
import json
import socket
import time

import pytest
from confluent_kafka import Producer
from kafka import KafkaAdminClient

from deployment import in_parts, reading, sensieve
from signals import at

pytestmark = pytest.mark.parametrize("engine", ["librdkafka", "faust"])


def test_workers_stop_on_sigterm_and_resume_in_mid_incident(engine, deployment, tmp_path, apache_kafka):
    deployment.configure(checkpoint_every="1h")
    (first, second), expected = in_parts(tmp_path, at(4, 2, 12))
    sensieve("publish", first)
    content, context = deployment.start_both("--engine", engine)
    deployment.wait(lambda: content.metric("readings_total") == at(4, 2, 12) * 18 and context.metric("alerts_total"))
    deployment.stop(context, content)

    deployment.configure()
    sensieve("publish", second)
    content, _ = deployment.start_both("--engine", engine)
    deployment.drain()
    assert content.metric("readings_total") == (at(5, 0, 0) - at(4, 2, 12)) * 18
    assert deployment.alerts() == expected


def test_workers_can_join_and_leave(engine, deployment, tmp_path, apache_kafka):
    (first, second, third), expected = in_parts(tmp_path, at(2, 0, 0), at(4, 2, 12))
    old = deployment.start_both("--engine", engine)
    sensieve("publish", first)
    new = deployment.start_both("--engine", engine)
    deployment.wait(lambda: all(worker.metric("partitions") == 2 for worker in old + new))
    sensieve("publish", second)
    deployment.stop(*old)
    sensieve("publish", third)
    deployment.drain()
    assert deployment.alerts() == expected


def test_bad_records_are_rejected_and_counted_and_the_worker_carries_on(engine, deployment):
    bad = [b"\xff\xfe not json", None, reading(5, "high")]
    deployment.send(
        *bad, *(reading(n, n * n % 7) for n in range(400)), reading(400, 99), reading(400, 1), reading(0, 1, "b")
    )
    deployment.send(b"junk", topic="candidates")
    content, context = deployment.start_both("--engine", engine)
    deployment.drain()

    rejected = sorted((json.loads(record.value) for record in deployment.read("rejected")), key=lambda r: r["topic"])
    assert [each["cause"] for each in rejected] == ["not_candidates", "not_json", "empty", "wrong_shape"]
    assert [each["value_base64"] and base64.b64decode(each["value_base64"]) for each in rejected[1:]] == bad
    origins = [(each["topic"], each["partition"], each["offset"], each["key_base64"]) for each in rejected[1:]]
    assert origins == [(deployment.cluster.name("readings"), 0, offset, "a2V5") for offset in range(3)]
    assert [alert["value"] for alert in deployment.alerts()] == [99]

    expected = {"readings_total": 402, "flags_total": 1, "skipped_total": 1, "sensors": 2, "sensors_warming_up": 1}
    assert {name: content.metric(name) for name in expected} == expected
    assert 'sensieve_rejected_total{cause="not_json"} 1.0' in content.get("/metrics")[1]
    assert (content.metric("lag_records"), context.metric("confirmed_total"), context.metric("cleared_total")) == (
        0,
        1,
        0,
    )
    for worker in content, context:
        assert worker.metric("batch_seconds_count") >= 1
        assert [worker.get(path)[0] for path in ("/healthz", "/readyz", "/other")] == [200, 200, 404]
        with socket.socket() as probe:  # a listener on all interfaces would answer here too
            assert probe.connect_ex(("127.0.0.2", worker.port)) != 0


def test_aborted_records_are_skipped_and_transaction_markers_hold_nothing_up(
    engine, deployment, apache_kafka, monkeypatch
):
    monkeypatch.setenv("BROKER_URL", "kafka://127.0.0.1:1")  # Faust's own variables must not count
    deployment.cluster.prepare("readings")
    producer = Producer({"bootstrap.servers": apache_kafka, "transactional.id": deployment.cluster.name("gateway")})
    producer.init_transactions(30)
    producer.begin_transaction()
    for second, value in enumerate([n * n % 7 for n in range(400)] + [99]):
        producer.produce(deployment.cluster.name("readings"), reading(second, value), partition=0)
    producer.commit_transaction(30)
    producer.begin_transaction()
    producer.produce(deployment.cluster.name("readings"), reading(401, 500, "aborted"), partition=0)
    producer.flush()
    producer.abort_transaction(30)
    content, context = deployment.start_both("--engine", engine)
    deployment.wait(lambda: context.metric("alerts_total") == 1)
    assert (content.metric("lag_records"), content.metric("records_total")) == (0, 401)


def test_every_codec_is_read_and_a_recreated_topic_is_read_from_its_start(engine, deployment, apache_kafka):
    topic, seconds = deployment.cluster.name("readings"), iter(range(1000))

    def send(codec, values):
        deployment.cluster.prepare("readings")
        producer = Producer({"bootstrap.servers": apache_kafka, "compression.type": codec})
        for value in values:
            producer.produce(topic, reading(next(seconds), value), partition=0)
        assert producer.flush(30) == 0

    for codec in "gzip", "snappy", "lz4", "zstd":
        send(codec, [n * n % 7 for n in range(105)])
    workers = deployment.start_both("--engine", engine)
    deployment.drain()
    deployment.stop(*workers)
    assert len(deployment.read("readings")) == 420
    with KafkaAdminClient(bootstrap_servers=apache_kafka) as admin:
        admin.delete_topics([topic])
        deployment.wait(lambda: topic not in admin.list_topics())
    send("none", [99])
    content, context = deployment.start_both("--engine", engine)
    deployment.wait(lambda: context.metric("alerts_total") == 1)
    assert "reading it from its start" in content.log.read_text()


def test_a_live_stream_that_stops_is_silent_and_a_future_stamp_is_rejected(engine, deployment):
    deployment.configure('[[sensors]]\nsilent_after = "2s"')
    now = time.time()
    deployment.send(*(reading(now - 20 + n, n % 3) for n in range(20)), reading(now + 10**9, 1))
    _, context = deployment.start_both("--engine", engine)
    deployment.wait(lambda: context.metric("alerts_total") == 1)
    deployment.send(reading(time.time(), 1))
    deployment.wait(lambda: context.metric("alerts_total") >= 2)
    assert [(a["status"], a["kind"]) for a in deployment.alerts()][:2] == [("firing", "silent"), ("resolved", "silent")]
    assert [json.loads(record.value)["cause"] for record in deployment.read("rejected")] == ["future"]
