"""Redis is away, slow, or has lost its data."""

import os
import signal
import threading
import time

import pytest
import redis

from deployment import calm, faust_too_if_long, in_parts, reading, sensieve, story
from sensieve.config.loading import load_settings
from sensieve.core.errors import KafkaTrouble
from sensieve.kafka.cluster import Cluster
from signals import at

pytestmark = pytest.mark.usefixtures("apache_kafka")
both_engines = pytest.mark.parametrize("engine", ["librdkafka", "faust"])


@both_engines
def test_without_redis_workers_read_nothing_say_so_once_and_resume(engine, redis_server, deployment, tmp_path):
    (first, second), expected = in_parts(tmp_path, at(4, 2, 12))
    content, context = deployment.start_both("--engine", engine)
    sensieve("publish", first)
    deployment.wait(lambda: content.metric("readings_total") == at(4, 2, 12) * 18)
    with redis_server.away():
        deployment.wait(lambda: all(each.series()['paused{server="redis"}'] for each in (content, context)))
        read = content.metric("records_total")
        sensieve("publish", second)
        deployment.wait(lambda: content.metric("lag_records") == (at(5, 0, 0) - at(4, 2, 12)) * 18)
        assert content.metric("records_total") == read
        for worker in content, context:
            assert worker.get("/readyz") == (503, "503 Service Unavailable: waiting for redis\n")
            assert worker.get("/healthz")[0] == 200
    deployment.drain()
    assert deployment.alerts() == expected
    for worker in content, context:
        assert (worker.ready, worker.said("paused: "), worker.said("resumed"), worker.said("given")) == (True, 1, 1, 1)


@faust_too_if_long
def test_a_slow_redis_during_a_hand_over_and_a_rebalance_during_a_restore_start_no_loop(
    engine, redis_server, deployment, tmp_path
):
    deployment.configure(session="2s")
    (first, second), expected = in_parts(tmp_path, at(4, 2, 12))
    workers = deployment.start_both("--engine", engine)
    sensieve("publish", first)
    deployment.wait_until_ready()
    for stage in "content", "context":
        workers += (deployment.start(stage, "--engine", engine),)
    deployment.wait(lambda: all(each.metric("partitions") == 2 for each in workers))
    workers += deployment.start_both("--engine", engine)
    deployment.wait(lambda: all(each.said("metrics at") for each in workers))

    # The third pair is joining, and then the second leaves: all for several session timeouts without an answer.
    redis.from_url(redis_server.url).client_pause(12_000)
    sensieve("publish", second)
    for worker in workers[2:4]:
        deployment.kill(worker)
    deployment.wait(lambda: not any(each.ready for each in deployment.workers))
    deployment.drain()
    deployment.wait_until_ready()
    assert deployment.alerts() == expected
    assert max(each.said("given") for each in workers) <= 4


def test_running_workers_write_their_state_again_when_redis_has_lost_it(redis_server, deployment, tmp_path):
    (first, second), expected = in_parts(tmp_path, at(4, 2, 12))
    workers = deployment.start_both()
    sensieve("publish", first)
    deployment.drain()
    redis.from_url(redis_server.url).flushall()
    deployment.wait(lambda: all(worker.recoveries("redis_lost") == 4 for worker in workers))
    assert all(worker.said("Redis has lost the latest checkpoint") == 4 for worker in workers)
    deployment.stop(*workers)
    sensieve("publish", second)
    content, _ = deployment.start_both()
    deployment.drain()
    assert content.metric("readings_total") == (at(5, 0, 0) - at(4, 2, 12)) * 18
    assert deployment.alerts() == expected


@pytest.mark.parametrize("lost", ["*", "*content*", "*context*"])
def test_state_lost_between_runs_is_learned_again_and_no_alert_is_repeated(lost, redis_server, deployment, tmp_path):
    (first, second), expected = in_parts(tmp_path, at(4, 2, 12))
    workers = deployment.start_both()
    sensieve("publish", first)
    deployment.drain()
    deployment.stop(*workers)
    client = redis.from_url(redis_server.url)
    client.delete(*client.keys(lost))
    assert "Redis has lost some" in sensieve("check").stdout
    sensieve("publish", second)
    workers = deployment.start_both()
    deployment.drain()
    assert deployment.alerts() == expected
    assert any(worker.said("Redis has lost data") and worker.recoveries("redis_lost") for worker in workers)


def test_an_incident_that_is_lost_with_the_state_and_the_history_is_resolved(redis_server, deployment):
    deployment.send(*calm(0, 400), reading(400, 99))
    workers = deployment.start_both()
    deployment.drain()
    deployment.stop(*workers)
    redis.from_url(redis_server.url).flushall()
    for topic in "readings", "candidates":
        deployment.expire(topic, {place.partition: end for place, end in deployment.ends(topic).items()})
    deployment.send(*calm(401, 800), reading(800, 98))
    deployment.start_both()
    deployment.drain()
    alerts = deployment.alerts()
    assert story(alerts) == [("a", "firing", 99), ("a", "resolved", 99), ("a", "firing", 98)]
    assert alerts[1]["reason"].endswith("the worker no longer knows this incident.")


def test_a_full_redis_pauses_the_worker_with_its_own_words(redis_server, deployment):
    content, _ = deployment.start_both()
    deployment.wait_until_ready()
    client = redis.from_url(redis_server.url)
    client.config_set("maxmemory", 1)
    deployment.send(*calm(0, 10))
    deployment.wait(lambda: content.said("paused: Redis at") and content.said("maxmemory"))
    client.config_set("maxmemory", 0)
    deployment.drain()
    assert content.metric("readings_total") == 10
    assert len(content.log.read_text()) < 2000


def test_an_idle_worker_stops_at_once_without_redis(redis_server, deployment):
    content = deployment.start("content")
    deployment.wait_until_ready()
    os.kill(redis_server.process.child.pid, signal.SIGSTOP)
    time.sleep(1.5)  # a probe is now waiting for its answer
    deployment.stop(content)


def test_changing_a_detector_restarts_only_that_sensors_learning(deployment):
    deployment.send(*calm(0, 400), *calm(0, 400, "b"))
    workers = deployment.start_both()
    deployment.drain()
    deployment.stop(*workers)
    deployment.configure('[[sensors]]\nmatch = "b"\ndetector = "gaussian"')
    deployment.send(reading(400, 99), reading(400, 99, "b"))
    content, _ = deployment.start_both()
    deployment.drain()
    assert (content.metric("sensors_warming_up"), story(deployment.alerts())) == (1, [("a", "firing", 99)])


def test_a_frozen_redis_pauses_a_worker_that_meets_a_new_sensor(redis_server, deployment):
    content = deployment.start("content")
    deployment.wait_until_ready()
    redis.from_url(redis_server.url).client_pause(8000)
    deployment.send(*calm(0, 10))
    deployment.wait(lambda: content.series()['paused{server="redis"}'])
    deployment.wait(lambda: content.metric("readings_total") == 10)


def test_attempts_to_reach_kafka_leave_no_thread_behind(monkeypatch):
    monkeypatch.setattr("sensieve.kafka.cluster.CONNECT_SECONDS", 0.1)
    cluster, threads = Cluster(load_settings(None)), set(threading.enumerate())
    for attempt in cluster.consumer, lambda: cluster.describe(["alerts"]):
        with pytest.raises(KafkaTrouble, match="cannot reach Kafka"):
            attempt()
    assert set(threading.enumerate()) <= threads
