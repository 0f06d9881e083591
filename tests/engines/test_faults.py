"""The short form of benchmarks/faults.py."""

import pytest

from storm import STAGES, Storm
from tripwire import CHECKPOINT_STEPS


@pytest.fixture(params=["librdkafka", "faust"])
def storm(request, redis_server, deployment, kafka_server):
    return Storm(deployment, kafka_server, redis_server, request.param, seed=1, seconds=400, hurried=True)


def test_workers_killed_at_any_step_write_the_alerts_of_an_unbroken_run(storm):
    storm.kill(*STAGES)
    for step in CHECKPOINT_STEPS:
        storm.kill_at(step, *STAGES)
    storm.kill_at("after an alert", "context")
    alerts, unbroken = storm.outcome()
    assert len(unbroken) > 100
    assert alerts == unbroken


def test_rebalances_thawed_workers_and_restarted_servers_change_no_alert(storm):
    storm.scale(*STAGES)
    storm.freeze_at("before an alert", "context")
    storm.freeze_at("before saving", "content")
    storm.restart_kafka()
    storm.restart_redis()
    storm.restart_redis(emptied=True)
    storm.kill(*STAGES)
    alerts, unbroken = storm.outcome()
    assert len(unbroken) > 100
    assert alerts == unbroken
