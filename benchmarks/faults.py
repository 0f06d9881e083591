"""Faults in seeded random order upon a running service: `pytest benchmarks/faults.py -q -s`."""

import os
import time
from collections import Counter
from functools import partial

import pytest

from storm import STAGES, Storm
from tripwire import ALERT_STEPS, CHECKPOINT_STEPS

SEED = int(os.environ.get("SEED", 2))
ROUNDS = 4


def one_of_each(storm):
    faults = [partial(storm.kill_at, step, "context") for step in ALERT_STEPS]
    faults += [partial(storm.freeze_at, step, "context") for step in ALERT_STEPS]
    for stage in STAGES:
        faults += [partial(storm.kill_at, step, stage) for step in CHECKPOINT_STEPS]
        faults += [partial(storm.kill, stage)] * 3
        faults += [partial(storm.freeze_at, storm.random.choice(CHECKPOINT_STEPS), stage), partial(storm.scale, stage)]
    faults += [partial(storm.restart_redis, emptied=emptied) for emptied in (False, True)]
    return faults + [partial(storm.restart_kafka, killed=killed) for killed in (False, True)]


@pytest.mark.parametrize("engine", ["librdkafka", "faust"])
def test_the_alert_topic_is_that_of_an_unbroken_run(engine, redis_server, deployment, kafka_server):
    storm, began = Storm(deployment, kafka_server, redis_server, engine, SEED, seconds=1200 * ROUNDS), time.monotonic()
    faults = [fault for _ in range(ROUNDS) for fault in one_of_each(storm)]
    storm.random.shuffle(faults)
    for fault in faults:
        fault()
    alerts, unbroken = storm.outcome()

    got, wanted = (Counter((each["id"], each["status"]) for each in messages) for messages in (alerts, unbroken))
    print(f"\n{engine}, seed {SEED}: {storm.faults.total()} faults in {time.monotonic() - began:.0f} s")
    for name, count in sorted(storm.faults.items()):
        print(f"{count:6} {name}")
    lost, extra = (wanted - got).total(), (got - wanted).total()
    print(f"{storm.sent:,} readings, {len(unbroken):,} messages: {lost} lost, {extra} extra")
    assert alerts == unbroken
