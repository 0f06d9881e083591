"""The short form of benchmarks/faults.py."""

import pytest

from deployment import faust_too_if_long
from storm import STAGES, Storm
from tripwire import CHECKPOINT_STEPS


@pytest.fixture
def storm(engine, redis_server, deployment, kafka_server):
    return Storm(deployment, kafka_server, redis_server, engine, seed=1, seconds=400, hurried=True)


@pytest.mark.parametrize("engine", ["faust"])
def test_kills_a_thaw_and_a_restarted_broker_change_no_alert(storm):
    storm.kill_at("in the transaction", *STAGES)
    storm.freeze_at("before an alert", "context")
    storm.restart_kafka()
    alerts, unbroken = storm.outcome()
    assert len(unbroken) > 50
    assert alerts == unbroken


@faust_too_if_long
def test_workers_killed_at_any_step_write_the_alerts_of_an_unbroken_run(storm):
    storm.kill(*STAGES)
    for step in CHECKPOINT_STEPS:
        storm.kill_at(step, *STAGES)
    storm.kill_at("after an alert", "context")
    alerts, unbroken = storm.outcome()
    assert len(unbroken) > 100
    assert alerts == unbroken


@faust_too_if_long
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
