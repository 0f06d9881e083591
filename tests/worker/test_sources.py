"""Topics that others write, through real workers."""

import json
import os
from random import Random

import numpy as np
import pytest
from confluent_kafka import Producer
from msgspec import to_builtins

from deployment import by_sensor, json_lines, sensieve
from producers import forms
from sensieve.config.loading import load_settings
from sensieve.core.times import HOUR
from sensieve.kafka.cluster import Cluster
from sensieve.kafka.types import PartitionId
from signals import MONDAY, fleet, office, run

pytestmark = pytest.mark.usefixtures("apache_kafka")
HOURS = 4 * 168


def meters(site):
    series = {f"{site}-{number}": office(4, number).round(2) for number in range(3)}
    series[f"{site}-0"][500] += 80
    series[f"{site}-2"][600:603] -= 60
    return series


def expected(*sites, hours=HOURS):
    runs = [
        run(fleet(meters(site), context=lambda *_, site=site: {"site": site})[: 3 * hours]).alerts for site in sites
    ]
    assert all(len(alerts) >= 4 for alerts in runs)
    return by_sensor(to_builtins([alert for alerts in runs for alert in alerts]))


def records(write, site, hours=range(HOURS)):
    series = meters(site)
    return [
        record
        for hour in hours
        for record in write(site, MONDAY + hour * HOUR, {name: float(values[hour]) for name, values in series.items()})
    ]


def source(topic, **keys):
    def toml(value):
        return (
            "{" + ", ".join(f"{k} = {toml(v)}" for k, v in value.items()) + "}"
            if isinstance(value, dict)
            else json.dumps(value)
        )

    return "[[sources]]\n" + "".join(f"{key} = {toml(value)}\n" for key, value in {"topic": topic, **keys}.items())


class Outside:
    def __init__(self, deployment):
        self._deployment, self.lanes = deployment, []
        self.prefix = os.environ["SENSIEVE_PREFIX"] + "-plant"
        self._producer = Producer({"bootstrap.servers": os.environ["SENSIEVE_KAFKA"], "enable.idempotence": True})

    def send(self, topic, values, key=None, partitions=3):
        """In runs to any partition, as producers do when there is no key."""
        if PartitionId(topic, 0) not in self.lanes:
            with self._deployment.cluster.admin() as admin:
                admin.create_topics({topic: {"num_partitions": partitions}}, wait_for_metadata=True)
            self.lanes += [PartitionId(topic, number) for number in range(partitions)]
        random = Random(len(values))
        for number, value in enumerate(values):
            if number % 50 == 0:
                partition = random.randrange(partitions)
            self._producer.produce(topic, value, key, partition)
        assert self._producer.flush(30) == 0

    def drain(self):
        cluster = Cluster(load_settings(None), prefixed=False)
        ends, group = cluster.ends_of(self.lanes), self._deployment.cluster.name("sources")
        self._deployment.wait(lambda: {k: v.offset for k, v in cluster.commits(group, self.lanes).items()} == ends)
        cluster.close()
        self._deployment.drain()


@pytest.fixture
def outside(deployment):
    outside = Outside(deployment)
    yield outside
    del outside._producer  # or it would go on calling the broker


def test_every_format_with_no_key_gives_the_alerts_of_detect_through_a_kill_and_an_outage(
    deployment, outside, registry
):
    writers = forms(registry)
    deployment.configure(
        "".join(source(f"{outside.prefix}.{form}.*", format=form, **writers[form][0]) for form in writers)
    )

    def send(part, hours):
        for form, (_, write) in writers.items():
            outside.send(
                f"{outside.prefix}.{form}.{part}", records(write, form, hours), form.encode() * (form == "senml")
            )

    send("old", range(300))
    outside.send(f"{outside.prefix}.influx.old", [b"not a line"])
    said = json_lines(sensieve("check").stdout)
    assert sum("3 sensors, such as" in finding["text"] for finding in said) == len(writers)
    assert any('1 would be rejected, such as: "not a line"' in finding["text"] for finding in said)

    registry.down = True
    content, _ = deployment.start_both()
    deployment.wait(lambda: "waiting for registry" in content.get("/readyz")[1] and content.metric("readings_total"))
    deployment.kill(content)
    registry.down = False
    send("old", range(300, 550))
    workers = [deployment.start("content") for _ in range(2)]
    outside.drain()
    send("new", range(550, HOURS))
    outside.drain()

    assert deployment.alerts() == expected(*writers)
    assert all(worker.ready and not worker.metric("stray_sensors_total") for worker in workers)
    rejected = {(each["topic"], each["cause"]) for each in (json.loads(r.value) for r in deployment.read("rejected"))}
    assert rejected == {(f"{outside.prefix}.influx.old", "not_line_protocol")}
    deployment.stop(*workers)


def test_late_readings_in_our_own_topic_are_put_in_order(deployment, outside, registry):
    topic = deployment.cluster.name("readings")
    deployment.configure(source(topic, lateness="6h"))
    late = np.argsort(np.arange(HOURS) + np.random.default_rng(0).uniform(0, 6, HOURS)).tolist()
    outside.send(topic, records(forms(registry)["sensieve"][1], "north", late))
    content, _ = deployment.start_both()
    # Those of the last six hours wait for later ones, or for six hours.
    deployment.wait(lambda: (content.metric("readings_total") or 0) >= 3 * (HOURS - 12))
    deployment.drain()
    assert deployment.alerts() == expected("north", hours=int(content.metric("readings_total")) // 3)
    assert (content.metric("skipped_total"), 18 <= content.metric("source_held_readings") <= 36) == (0, True)


@pytest.mark.parametrize("engine", ["librdkafka", "faust"])
def test_a_topic_is_read_in_place_and_a_sensor_in_two_partitions_is_warned_of(engine, deployment, outside):
    deployment.configure(source(outside.prefix, format="influx", sensor="{@key}", rekey=False))
    assert "there is no topic" in sensieve("content", status=1).stderr
    outside.send(outside.prefix, [], partitions=2)
    deployment.send(*(b"flow value=%d %d" % (n * n % 7 + 90 * (n == 399), 60 * n) for n in range(400)), key=b"a")
    content, _ = deployment.start_both("--engine", engine)
    deployment.drain()
    assert [(alert["sensor_id"], alert["raised_at"]) for alert in deployment.alerts()] == [
        ("a", "1970-01-01T06:39:00Z")
    ]
    assert not content.said("also in partition")

    for partition in 0, 1:
        deployment.send(b"flow value=1", key=b"\x1b[2Jb", partition=partition)
    deployment.wait(lambda: content.said("leave out rekey = false"))
    assert (content.metric("stray_sensors_total"), content.said("\x1b"), content.said("\\x1b[2Jb")) == (1, 0, 1)
    assert "is in 2 partitions" in sensieve("check").stdout
    (deployment.folder / "in.csv").write_text("timestamp,a\n1,1\n")
    assert "would not read these" in sensieve("publish", "in.csv", status=2).stderr
