"""Whole workers in the test's own thread, on a Kafka in memory and a clock that the test moves. Redis is real."""

import json
import threading
from contextlib import ExitStack

import msgspec
import redis

from sensieve.config import Config
from sensieve.config.loading import load_settings
from sensieve.core.times import SECOND
from sensieve.engines.in_memory import MemoryLink
from sensieve.kafka.in_memory import MemoryCluster, MemorySequencedTopic
from sensieve.kafka.sequenced_topic import Entry
from sensieve.kafka.types import PartitionId
from sensieve.protocol.records import Alert
from sensieve.runtime.clock import ManualClock
from sensieve.runtime.threads import ManualThreads
from sensieve.store.checkpoints import Checkpoints
from sensieve.store.connection import Connection
from sensieve.worker.content_role import ContentRole
from sensieve.worker.context_role import ContextRole
from sensieve.worker.lifecycle import Worker
from sensieve.worker.topics import topics_for

NOW = 1_767_225_600  # in seconds, when the clock starts
TURN_SECONDS = 0.25
READS = {"content": "readings", "context": "candidates"}


class MemoryWorker:
    def __init__(self, service, stage, partitions):
        config, cluster, connection = service.config, service.cluster, service.connection
        if stage == "content":
            role = ContentRole(config, cluster, connection, service.clock)
        else:
            role = ContextRole(config, cluster, connection, service.clock, service.alert_topic)
        self.threads = ManualThreads()
        self.worker = Worker(role, connection, self.threads)
        self.worker.prepare(threading.Event())

        def connect(member):
            self.link = MemoryLink(cluster, member)
            return self.link

        self.loop = service.enter_context(self.worker.poll_loop(connect))
        self.link.rebalance(partitions)

    def turn(self):
        self.threads.run()
        self.loop.turn()

    @property
    def not_ready(self):
        return self.worker.status.not_ready

    def metric(self, name, **labels):
        return self.worker.role.metrics.registry.get_sample_value(f"sensieve_{name}", labels)


class MemoryService(ExitStack):
    """It has the default settings, but for two partitions."""

    def __init__(self):
        super().__init__()
        settings = load_settings(None)
        settings.kafka.partitions = 2
        self.config = Config(settings)
        self.clock = ManualClock(NOW * SECOND)
        self.cluster = MemoryCluster(settings)
        self.cluster.prepare(*topics_for(self.config))
        self.alert_topic = MemorySequencedTopic(self.cluster, "alerts")
        self.connection = Connection(settings)
        self.redis = redis.from_url(settings.redis.url)
        self.running = []

    def start(self, stage, partitions=(0, 1)):
        self.running.append(MemoryWorker(self, stage, partitions))
        return self.running[-1]

    def start_both(self):
        """Return them when they are reading."""
        workers = self.start("content"), self.start("context")
        self.run(1)
        assert [worker.not_ready for worker in workers] == [None, None]
        return workers

    def kill(self, worker):
        """Or freeze it: it can be appended to `running` again."""
        self.running.remove(worker)

    def stop(self, worker):
        signal = threading.Event()
        signal.set()
        worker.loop.run(signal)
        self.running.remove(worker)

    def run(self, seconds):
        for _ in range(round(seconds / TURN_SECONDS)):
            self.clock.sleep(TURN_SECONDS)
            for worker in self.running:
                worker.turn()

    def log(self, topic, partition=0):
        return self.cluster.log(PartitionId(topic, partition))

    def publish(self, *values, partition=0):
        self.log("readings", partition).entries += [Entry(b"key", value, []) for value in values]

    def values(self, topic):
        return [entry.value for number in (0, 1) for entry in self.log(topic, number).entries]

    def alerts(self):
        return [msgspec.json.decode(value, type=Alert) for value in self.values("alerts")]

    def story(self):
        return [(alert.sensor_id, alert.kind, alert.status) for alert in self.alerts()]

    def rejected(self):
        return [json.loads(value) for value in self.values("rejected")]

    def key(self, stage, partition=0):
        return Checkpoints(self.connection, stage).key(partition)

    def saved(self, stage, partition=0):
        """The offset that Redis has."""
        return int(self.redis.hget(self.key(stage, partition), "offset") or 0)

    def committed(self, stage, partition=0):
        return self.cluster.committed(stage, READS[stage], [partition])[partition].offset
