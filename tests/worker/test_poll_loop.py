"""The poll loop, checkpoints and delivery, step by step. The tests beside these do the same to real processes."""

from random import Random

import pytest

from deployment import calm, reading
from in_memory_service import NOW, MemoryService
from sensieve.core.errors import KafkaTrouble
from sensieve.worker import partition

SETTLE_SECONDS = 15  # more than the wait for peers
ONE_INCIDENT = [("a", "anomaly", "firing"), ("a", "anomaly", "resolved")]


@pytest.fixture
def service(own_keys):
    with MemoryService() as service:
        yield service


def with_spike():
    return [*calm(0, 400), reading(400, 99), *calm(401, 450)]


def test_a_reading_becomes_an_alert_and_a_bad_record_a_reject(service):
    content, _ = service.start_both()
    service.publish(b"junk", *with_spike())
    service.run(SETTLE_SECONDS)
    assert service.story() == ONE_INCIDENT
    assert [(each["offset"], each["cause"]) for each in service.rejected()] == [(0, "not_json")]
    assert content.metric("readings_total") == 450
    assert content.metric("lag_records") == 0


def test_a_worker_is_not_ready_until_it_has_joined_and_restored(service):
    content = service.start("content")
    assert content.not_ready == "starting"
    content.threads.stalled = True
    service.run(1)
    assert content.not_ready == "restoring"
    content.threads.stalled = False
    service.run(1)
    assert content.not_ready is None


def test_an_idle_partition_delays_an_alert_by_the_wait_for_peers(service):
    service.start_both()
    service.publish(*with_spike())
    service.run(9)
    assert service.story() == []
    service.run(3)
    assert service.story() == ONE_INCIDENT


def test_a_live_sensor_that_stops_is_silent_by_the_wall_clock(service):
    service.start_both()
    service.publish(*calm(NOW - 100, NOW))
    service.run(25)
    assert service.story() == []
    service.run(25)
    assert service.story() == [("a", "silent", "firing")]


def test_nothing_is_checkpointed_before_kafka_has_confirmed_its_outputs(service):
    content, _ = service.start_both()
    content.link.confirms = False
    service.publish(*calm(0, 200))
    service.run(10)
    assert content.metric("readings_total") == 200
    assert (service.saved("content"), content.not_ready) == (0, "waiting for kafka")

    service.publish(*calm(200, 300))
    service.run(2)
    assert content.metric("readings_total") == 200
    content.link.confirms = True
    service.run(5)
    assert (service.saved("content"), content.not_ready) == (300, None)


def test_a_partition_is_handed_over_unsaved_if_its_outputs_are_not_confirmed(service):
    content, _ = service.start_both()
    content.link.confirms = False
    service.publish(*calm(0, 200))
    content.turn()
    content.link.rebalance([])
    content.turn()
    assert content.metric("readings_total") == 200
    assert service.saved("content") == 0


def test_an_offset_is_committed_only_when_redis_has_it_and_reading_goes_on_meanwhile(service):
    content, _ = service.start_both()
    content.threads.stalled = True
    service.publish(*calm(0, 100))
    service.run(3)
    service.publish(*calm(100, 200))
    service.run(1)
    assert content.metric("readings_total") == 200
    assert service.committed("content") == 0

    service.run(5)
    assert content.not_ready == "waiting for redis"
    content.threads.stalled = False
    service.run(4)
    assert (service.saved("content"), service.committed("content"), content.not_ready) == (200, 200, None)


def test_a_partition_is_not_read_while_a_large_checkpoint_borrows_its_state(service, monkeypatch):
    content, _ = service.start_both()
    monkeypatch.setattr(partition, "LARGEST_COPY", 100)
    content.threads.stalled = True
    service.publish(*calm(0, 100))
    service.run(2)
    service.publish(*calm(100, 150))
    service.publish(*calm(0, 7, "b"), partition=1)
    service.run(1)
    assert content.metric("readings_total") == 107
    content.threads.stalled = False
    service.run(2)
    assert content.metric("readings_total") == 157


def test_a_worker_that_stops_saves_and_commits_first(service):
    content, _ = service.start_both()
    service.publish(*calm(0, 100))
    service.run(0.25)
    assert service.saved("content") == 0
    service.stop(content)
    assert (service.saved("content"), service.committed("content")) == (100, 100)


@pytest.mark.parametrize(("lost", "read_again"), [(False, 0), (True, 100)])
def test_a_partition_is_handed_over_saved_unless_it_is_lost(lost, read_again, service):
    first, _ = service.start_both()
    service.publish(*calm(0, 100))
    service.run(0.25)
    first.link.rebalance([], lost=lost)
    second = service.start("content")
    service.run(4)
    assert second.metric("readings_total") == read_again
    assert service.saved("content") == 100


def test_a_former_owner_that_wakes_up_cannot_write_its_checkpoint(service):
    frozen, _ = service.start_both()
    service.kill(frozen)
    service.start("content")
    service.publish(*calm(0, 100))
    service.run(4)
    before = service.redis.hgetall(service.key("content"))
    service.publish(*calm(100, 200))
    service.running = [frozen]
    service.run(1.5)
    assert frozen.metric("recoveries_total", cause="fenced") == 2
    assert service.redis.hgetall(service.key("content")) == before


def test_a_checkpoint_that_redis_loses_is_written_again_from_memory(service):
    content, _ = service.start_both()
    service.publish(*calm(0, 400))
    service.run(4)
    service.redis.delete(service.key("content"))
    service.run(3)
    assert content.metric("recoveries_total", cause="redis_lost") == 1

    service.kill(content)
    successor = service.start("content")
    service.publish(reading(400, 99))
    service.run(SETTLE_SECONDS)
    assert successor.metric("readings_total") == 1
    assert service.story() == ONE_INCIDENT[:1]


def test_a_worker_pauses_while_kafka_is_away_and_calls_nobody_silent_for_it(service):
    workers = service.start_both()
    service.publish(*calm(NOW - 100, NOW))
    service.run(2)
    service.cluster.away = True
    service.run(120)
    assert [worker.not_ready for worker in workers] == ["waiting for kafka"] * 2
    service.cluster.away = False
    service.run(13)
    service.publish(*calm(NOW, NOW + 136))  # the sensor has reconnected
    service.run(25)
    assert [worker.not_ready for worker in workers] == [None, None]
    assert service.story() == []


def test_records_that_retention_removed_are_counted(service):
    content, _ = service.start_both()
    service.publish(*calm(0, 100))
    service.run(1)
    service.publish(*calm(100, 200))
    service.log("readings").start = 170
    service.run(1)
    assert content.metric("lost_records_total") == 70
    assert content.metric("readings_total") == 130


def test_an_alert_whose_confirmation_is_lost_is_written_once(service, monkeypatch):
    service.start_both()
    append = service.alert_topic.append

    def append_and_fail(*arguments):
        monkeypatch.setattr(service.alert_topic, "append", append)
        append(*arguments)
        raise KafkaTrouble("the reply was lost")

    monkeypatch.setattr(service.alert_topic, "append", append_and_fail)
    service.publish(*with_spike())
    service.run(SETTLE_SECONDS + 20)
    assert service.alert_topic.append == append
    assert service.story() == ONE_INCIDENT


def test_an_alert_that_was_written_after_the_last_checkpoint_is_not_written_again(service):
    _, context = service.start_both()
    service.publish(*with_spike())
    service.run(9)
    context.threads.stalled = True
    service.run(3)
    assert service.story() == ONE_INCIDENT
    service.kill(context)
    successor = service.start("context")
    service.run(5)
    assert successor.metric("alerts_replayed_total") == 2
    assert service.story() == ONE_INCIDENT


@pytest.mark.parametrize("seed", range(5))
def test_kills_at_any_turn_neither_lose_nor_double_an_alert(seed, service):
    random = Random(seed)
    workers = dict(zip(("content", "context"), service.start_both(), strict=True))
    for start in range(0, 2000, 50):
        for number, sensor_id in enumerate("ab"):
            part = calm(start, start + 50, sensor_id)
            if start in (500, 1500):
                part[10] = reading(start + 10, start, sensor_id)
            service.publish(*part, partition=number)
        service.run(0.25 * random.randint(1, 6))
        if random.random() < 0.4:
            stage = random.choice(list(workers))
            service.kill(workers[stage])
            workers[stage] = service.start(stage)
    service.run(SETTLE_SECONDS)
    for sensor_id in "ab":
        assert [status for name, _, status in service.story() if name == sensor_id] == ["firing", "resolved"] * 2
