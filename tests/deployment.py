"""Runs Sensieve's commands as a user would, against the servers in the environment."""

import http.client
import json
import os
import subprocess
import sys
import time
from contextlib import ExitStack, closing

from kafka import KafkaAdminClient, TopicPartition
from kafka.errors import RetriableError

from sensieve.config import load_settings
from sensieve.demo.servers import Process, free_port
from sensieve.demo.service import scrape
from sensieve.engines.cluster import Cluster

SENSIEVE = [sys.executable, "-m", "sensieve"]
PATIENCE_SECONDS = 90


def sensieve(*arguments, status=0):
    result = subprocess.run([*SENSIEVE, *map(str, arguments)], capture_output=True, text=True, timeout=600)
    assert result.returncode == status, result.stderr
    return result


def json_lines(text):
    return [json.loads(line) for line in text.splitlines()]


def by_sensor(alerts):
    """Kafka keeps the order of each sensor's alerts, and no more."""
    return sorted(alerts, key=lambda alert: alert["sensor_id"] or alert["fleet"])


class WorkerProcess(Process):
    def __init__(self, stage, folder, *options):
        self.stage, self.port = stage, free_port()
        command = [*SENSIEVE, stage, "--metrics-port", str(self.port), *map(str, options)]
        super().__init__(command, folder / f"{stage}-{self.port}.log")

    def metric(self, name):
        return scrape(self.port).get(f"sensieve_{name}")

    def get(self, path):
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
        self.configure()

    def configure(self, top="", context="", partitions=4, peer_wait="2s", checkpoint_every="200ms"):
        (self.folder / "sensieve.toml").write_text(
            f'{top}\n[context]\npeer_wait = "{peer_wait}"\n{context}\n'
            f'[kafka]\npartitions = {partitions}\n[redis]\ncheckpoint_every = "{checkpoint_every}"\n'
        )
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
            logs = "\n".join(worker.log.read_text() for worker in self.workers)
            assert all(worker.child.poll() is None for worker in self.workers), logs
            assert time.monotonic() < deadline, logs
            time.sleep(0.1)

    def ends(self, topic):
        self.cluster.prepare(topic)
        partitions = [TopicPartition(self.cluster.name(topic), n) for n in range(self.cluster.partitions(topic))]
        with closing(self.cluster.consumer()) as consumer:
            return consumer.end_offsets(partitions)

    def committed(self, stage, ends):
        with KafkaAdminClient(bootstrap_servers=os.environ["SENSIEVE_KAFKA"]) as admin:
            group = self.cluster.name(stage)
            try:
                offsets = admin.list_group_offsets({group: list(ends)})[group]
            except RetriableError:  # a new broker has no coordinator yet
                return False
        return all(end == 0 or (place in offsets and offsets[place].offset >= end) for place, end in ends.items())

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

    def alerts(self):
        return by_sensor(json.loads(record.value) for record in self.read("alerts"))
