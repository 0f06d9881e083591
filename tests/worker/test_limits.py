"""Floods of bad records and of new ids."""

import json
import logging
import time

import pytest

from deployment import calm, reading, story
from sensieve.engines.link import Records
from sensieve.runtime.metrics import WorkerMetrics
from sensieve.worker.rejects import Rejects


def test_a_sudden_share_of_rejects_is_loud_once_a_minute_and_a_few_are_not(deployment, caplog):
    deployment.cluster.prepare("rejected")
    rejects = Rejects(deployment.cluster, "readings", metrics := WorkerMetrics("content", []))
    caplog.set_level(logging.INFO, "sensieve.worker.rejects")
    caplog.clear()

    def second(now, good, bad):
        for _ in range(bad):
            rejects.reject(Records("readings", 3, [7], [b"x"], lambda _: None, lambda _: 0), 0, "not_json", "no\nJSON")
        rejects.count(good + bad)
        rejects.review(now)
        return metrics.registry.get_sample_value("sensieve_rejected_share"), len(caplog.messages)

    assert second(0, 0, 1) == (0, 0)
    assert [second(now, 10_000, 10) for now in range(1, 50)][-1][1] == 0
    assert second(50, 100, 100) == (0.5, 1)
    assert "100 of 200 recent records" in caplog.text
    assert "mostly as not_json, such as offset 7 of partition 3: no\\nJSON" in caplog.text
    assert second(100, 10_000, 0) == (0.5, 1)
    assert second(111, 10_000, 0) == (0, 2)


def test_sensors_beyond_the_limits_are_rejected_and_the_others_go_on(deployment):
    deployment.configure("[limits]\nsensors = 5\nfleets = 2")
    strays = [reading(0, 1, f"new-{n}", site=f"site {n % 3}") for n in range(30)]
    deployment.send(*calm(0, 400), *strays, reading(400, 99))
    content, _ = deployment.start_both()
    deployment.drain()
    assert story(deployment.alerts()) == [("a", "firing", 99)]
    rejected = [json.loads(record.value) for record in deployment.read("rejected")]
    assert {each["cause"] for each in rejected} == {"too_many_sensors"}
    assert set(range(400, 430)) - {each["offset"] for each in rejected} == {400, 403, 406, 409}
    assert content.metric("sensors") == 5

    deployment.send(*[b"junk"] * 100)
    deployment.wait(lambda: content.said("were rejected, mostly as") and content.metric("rejected_share") > 0.5)


@pytest.mark.parametrize(("count", "own_fleets"), [(100_000, False), (2000, True)])
def test_ids_that_each_appear_once_expire_and_add_no_series(count, own_fleets, deployment):
    deployment.configure('[[sensors]]\ndetector = "gaussian"\nexpire_after = "4s"', checkpoint_every="1s")
    content, context = deployment.start_both()
    deployment.wait_until_ready()
    series = content.series().keys(), context.series().keys()
    for start in range(0, count, 1000):
        now = time.time()
        once = [reading(now, 1, f"once-{n}", site=f"site {n * own_fleets}") for n in range(start, start + 1000)]
        deployment.send(b"[%s]" % b",".join(once), partition=start // 1000 % 4)
    deployment.wait(lambda: content.metric("readings_total") == count)
    deployment.wait(lambda: content.metric("sensors") == 0)
    assert (content.series().keys(), context.series().keys()) == series
    assert deployment.alerts() == []
