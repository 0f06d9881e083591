"""Runs Sensieve's commands as a user would, against the servers in the environment."""

import http.client
import json
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, closing
from itertools import count, pairwise
from pathlib import Path

import pytest
from kafka import TopicPartition

import tripwire
from forked import Forked
from sensieve.config.loading import load_settings
from sensieve.demo.service import ANY_METRICS_PORT, Worker
from sensieve.demo.simulation import simulate
from sensieve.kafka.cluster import Cluster
from signals import write_long

SENSIEVE = [sys.executable, "-m", "sensieve"]
PATIENCE_SECONDS = 90
faust_too_if_long = pytest.mark.parametrize("engine", ["librdkafka", pytest.param("faust", marks=pytest.mark.long)])


def sensieve(*arguments, status=0):
    with tempfile.TemporaryDirectory() as folder:
        stdout, stderr = Path(folder, "stdout"), Path(folder, "stderr")
        child = Forked(arguments, stdout, stderr)
        try:
            result = subprocess.CompletedProcess(arguments, child.wait(600), stdout.read_text(), stderr.read_text())
        finally:
            child.kill()
    assert result.returncode == status, result.stderr
    return result


def json_lines(text):
    return [json.loads(line) for line in text.splitlines()]


def by_sensor(alerts):
    """Kafka keeps the order of each sensor's alerts, and no more."""
    return sorted(alerts, key=lambda alert: alert["sensor_id"] or alert["fleet"])


def reading(second, value, sensor_id="a", **context):
    return json.dumps({"sensor_id": sensor_id, "timestamp": second, "value": value, "context": context}).encode()


def calm(first, last, sensor_id="a", **context):
    return [reading(second, second * second % 7, sensor_id, **context) for second in range(first, last)]


def in_parts(folder, *cuts):
    """The simulated fleet as files cut at these hours, and the alerts of an unbroken run."""
    readings = simulate()[0]
    cuts = [0, *(hour * len(readings.ids) for hour in cuts), len(readings)]
    files = [write_long(folder / f"{a}.csv", readings[a:b]) for a, b in pairwise(cuts)]
    return files, by_sensor(json_lines(sensieve("detect", *files).stdout))


class WorkerProcess(Worker):
    _numbers = count(1)

    def __init__(self, stage, folder, *options):
        self.stage = stage
        self._wire = folder / f"{stage}-{next(self._numbers)}.trip"
        self.log = self._wire.with_suffix(".log")
        self.child = Forked([stage, *ANY_METRICS_PORT, *options], self.log, self.log, self._wire)

    @property
    def port(self):
        """Waits until it has one."""
        return self.wait_until(self.metrics_port).metrics_port()

    @property
    def ready(self):
        return self.get("/readyz")[0] == 200

    def said(self, text):
        return self.log.read_text().count(text)

    def trip(self, step, number):
        """Have it send itself the signal when it next comes to this step."""
        tripwire.arm(self._wire, step, number)

    @property
    def tripped(self):
        return not self._wire.exists()

    def stop(self):
        self.child.send_signal(signal.SIGCONT)
        return super().stop()

    def series(self):
        """Its metrics' names, with their labels, and their values."""
        lines = (line.rpartition(" ") for line in self.get("/metrics")[1].splitlines() if not line.startswith("#"))
        return {name.removeprefix("sensieve_"): float(value) for name, _, value in lines}

    def recoveries(self, cause):
        return self.series().get(f'recoveries_total{{cause="{cause}"}}')

    def metric(self, name):
        """Summed over its labels; None while the worker is not listening."""
        values = [value for series, value in self.series().items() if series.partition("{")[0] == name]
        return sum(values) if values else None

    def get(self, path):
        if self.metrics_port() is None:
            return None, ""
        try:
            with closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=30)) as connection:
                connection.request("GET", path)
                response = connection.getresponse()
                return response.status, response.read().decode()
        except OSError:
            return None, ""


class Deployment(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder = folder
        self.workers = []
        self.cluster = None
        self.configure()
        self.callback(lambda: self.cluster.close())

    def configure(self, top="", context="", partitions=4, peer_wait="2s", checkpoint_every="200ms", session="4s"):
        self.write_settings(
            f'{top}\n[context]\npeer_wait = "{peer_wait}"\n{context}\n'
            f'[kafka]\npartitions = {partitions}\nsession_timeout = "{session}"\n'
            f'[redis]\ncheckpoint_every = "{checkpoint_every}"\n'
        )

    def write_settings(self, text):
        (self.folder / "sensieve.toml").write_text(text)
        if self.cluster:
            self.cluster.close()
        self.cluster = Cluster(load_settings(self.folder / "sensieve.toml"))

    def start(self, stage, *options):
        self.workers.append(worker := self.enter_context(WorkerProcess(stage, self.folder, *options)))
        return worker

    def start_both(self, *options):
        return self.start("content", *options), self.start("context", *options)

    def stop(self, *workers):
        for worker in workers:
            assert worker.stop() == 0, worker.log.read_text()
            self.workers.remove(worker)

    def kill(self, worker):
        worker.child.kill()
        worker.child.wait()
        self.workers.remove(worker)

    def wait(self, condition):
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not condition():
            assert all(worker.child.poll() is None for worker in self.workers), self.logs()
            assert time.monotonic() < deadline, self.logs()
            time.sleep(0.1)

    def wait_until_ready(self):
        self.wait(lambda: all(worker.ready for worker in self.workers))

    def logs(self):
        return "\n".join(f"{worker.log.name}:\n{worker.log.read_text()[-3000:]}" for worker in self.workers)

    def ends(self, topic):
        self.cluster.prepare(topic)
        partitions = [TopicPartition(self.cluster.name(topic), n) for n in range(self.cluster.partitions(topic))]
        with closing(self.cluster.consumer()) as consumer:
            return consumer.end_offsets(partitions)

    def committed(self, stage, ends):
        topic = {"content": "readings", "context": "candidates"}[stage]
        offsets = self.cluster.committed(stage, topic, [place.partition for place in ends])
        return all(offsets[place.partition].offset >= end for place, end in ends.items())

    def drain(self):
        """Wait until all that was published has been judged, and its alerts are in Kafka."""
        for stage, topic in ("content", "readings"), ("context", "candidates"):
            ends = self.ends(topic)
            self.wait(lambda stage=stage, ends=ends: self.committed(stage, ends))
        time.sleep(1)  # two ticks, so that the gauges are newer than the commits
        contexts = [worker for worker in self.workers if worker.stage == "context"]
        self.wait(lambda: all(worker.metric("candidates_waiting") == 0 for worker in contexts))
        time.sleep(1)  # one more progress record, behind which the last alerts are confirmed
        ends = self.ends("candidates")
        self.wait(lambda: self.committed("context", ends))

    def send(self, *values, topic="readings", key=b"key", partition=0):
        self.cluster.prepare(topic)
        with closing(self.cluster.producer()) as producer:
            for future in [producer.send(self.cluster.name(topic), v, key, partition=partition) for v in values]:
                future.get(30)

    def read(self, topic):
        ends, records = self.ends(topic), []
        with closing(self.cluster.consumer()) as consumer:
            consumer.assign(list(ends))
            while (polled := consumer.poll(300)) or any(consumer.position(place) < end for place, end in ends.items()):
                records += [record for part in polled.values() for record in part]
        return records

    def expire(self, topic, offsets):
        """As retention does: remove the records before each partition's offset."""
        with self.cluster.admin() as admin:
            admin.delete_records({TopicPartition(self.cluster.name(topic), n): at for n, at in offsets.items()})

    def recreate(self, topic, partitions=4):
        name = self.cluster.name(topic)
        with self.cluster.admin() as admin:
            admin.delete_topics([name])
            time.sleep(1)  # in which no worker may create it
            admin.create_topics({name: {"num_partitions": partitions}}, wait_for_metadata=True)
        self.cluster.prepare(topic)

    def alerts(self):
        return by_sensor(json.loads(record.value) for record in self.read("alerts"))


def story(alerts):
    return [(alert["sensor_id"], alert["status"], alert["value"]) for alert in alerts]
