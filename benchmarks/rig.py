"""Apache Kafka, Redis and workers on loopback, and a made-up fleet of meters, for the speed benchmarks."""

import os
import struct
import sys
import tempfile
import time
import uuid
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import numpy as np
import redis
from aiokafka.record.default_records import DefaultRecordBatchBuilder
from confluent_kafka import Producer

import servers
from sensieve.config.loading import load_settings
from sensieve.core.times import DAY, MINUTE, rfc3339
from sensieve.demo import service
from sensieve.demo.servers import on_free_ports, store
from sensieve.demo.service import ANY_METRICS_PORT
from sensieve.kafka.cluster import Cluster

MONDAY, CADENCE = 1_767_571_200_000_000, 15 * MINUTE
PARTITIONS, SITES = 4, 10
CPU = "process_cpu_seconds_total"
READING = b'{"sensor_id":"meter-%07d","timestamp":"%s","value":%r,"context":{"site":"site-%d"}}'
LINE = b"meter,id=%07d,site=site-%d value=%r %d000"


class Meters:
    """Each has a size and a daily wave of its own, and 2% of noise."""

    def __init__(self, count, cadence=CADENCE):
        self.count, self.cadence, self._random = count, cadence, np.random.default_rng(0)
        self._keys = [b"meter-%07d" % number for number in range(count)]
        self._sizes, self._phases = self._random.uniform(20, 200, count), self._random.uniform(0, 2 * np.pi, count)

    def values(self, tick):
        wave = 0.3 * np.sin(2 * np.pi * tick * self.cadence / DAY + self._phases)
        return (self._sizes * (1 + wave + 0.02 * self._random.standard_normal(self.count))).round(2)

    def records(self, tick, form="json", values=None, part=slice(None)):
        """For each partition, the records of this part of its meters, with their keys."""
        when, values = MONDAY + tick * self.cadence, self.values(tick) if values is None else values
        stamp = rfc3339(when).encode()
        for partition in range(PARTITIONS):
            numbers = range(partition, self.count, PARTITIONS)[part]
            pairs = zip(numbers, values[partition::PARTITIONS][part].tolist(), strict=True)
            if form == "influx":
                data = [LINE % (n, n // PARTITIONS % SITES, value, when) for n, value in pairs]
            else:
                data = [READING % (n, stamp, value, n // PARTITIONS % SITES) for n, value in pairs]
            if form == "arrays":
                data = [b"[%s]" % b",".join(data[start : start + 100]) for start in range(0, len(data), 100)]
            yield partition, zip(self._keys[partition::PARTITIONS][part], data, strict=False)


def produce_request(topic, parts):
    """Ready for the broker's socket, so that sending it takes no time from the workers.

    This is Produce v3 of https://kafka.apache.org/protocol, and asks for no reply.
    """
    batches = []
    for partition, records in parts:
        builder, now = DefaultRecordBatchBuilder(2, 0, 0, -1, -1, -1, 2**20), time.time_ns() // 10**6
        for offset, (key, data) in enumerate(records):
            builder.append(offset, now, key, data, [])
        batch = builder.build()
        batches.append(struct.pack(">ii", partition, len(batch)) + batch)
    head = struct.pack(
        f">hhihhhiih{len(topic)}si", 0, 3, 0, -1, -1, 0, 10_000, 1, len(topic), topic.encode(), len(batches)
    )
    request = head + b"".join(batches)
    return struct.pack(">i", len(request)) + request


class Worker(service.Worker):
    def __init__(self, command, folder):
        super().__init__([*command, *ANY_METRICS_PORT], folder / f"worker-{uuid.uuid4().hex[:6]}.log")

    def metric(self, name):
        self.raise_if_stopped()
        return self.scrape().get(name if name.startswith("process") else f"sensieve_{name}", 0)

    def until(self, name, least, pause=0.25):
        """Its metrics, once that one has come so far."""
        while (found := self.scrape()).get(f"sensieve_{name}", 0) < least:
            self.raise_if_stopped()
            time.sleep(pause)
        return {key.removeprefix("sensieve_"): value for key, value in found.items()}

    def joins(self):
        return self.log.read_text().count("given partitions")

    def peak_bytes(self):
        return 1024 * int(Path(f"/proc/{self.child.pid}/status").read_text().partition("VmHWM:")[2].split()[0])


class Rig:
    def __init__(self, folder):
        self.folder, self.redis = folder, redis.from_url(os.environ["SENSIEVE_REDIS"])
        # Without idempotence a retry can reorder records, which are then late and never counted.
        self.producer = Producer({"bootstrap.servers": os.environ["SENSIEVE_KAFKA"], "enable.idempotence": True})

    def begin(self, text=""):
        """Under a new prefix, with an empty Redis."""
        os.environ["SENSIEVE_PREFIX"] = self.prefix = f"bench-{uuid.uuid4().hex[:6]}"
        self.redis.flushall()
        (self.folder / "sensieve.toml").write_text(f"{text}\n[kafka]\npartitions = {PARTITIONS}\n")
        self.settings = load_settings(self.folder / "sensieve.toml")
        with closing(Cluster(self.settings)) as cluster:
            cluster.prepare("published", "alerts")
        return self.settings.published_topic

    def send(self, topic, parts):
        for partition, records in parts:
            for key, data in records:
                while True:
                    try:
                        self.producer.produce(topic, data, key, partition)
                        break
                    except BufferError:
                        self.producer.poll(0.05)

    def fill(self, topic, meters, ticks, form="json"):
        for tick in ticks:
            self.send(topic, meters.records(tick, form))
        self.producer.flush()

    def start(self, stage, *options):
        return Worker([sys.executable, "-m", "sensieve", stage, *options], self.folder)

    def records_in(self, topic):
        with closing(Cluster(self.settings)) as cluster:
            return sum(cluster.ends(topic, range(PARTITIONS)).values())

    def checkpointed(self, stage):
        return sum(int(self.redis.hget(f"{self.prefix}:{{{stage}:{n}}}", "offset") or 0) for n in range(PARTITIONS))

    def redis_seconds(self):
        return sum(self.redis.info("cpu")[f"used_cpu_{kind}"] for kind in ("sys", "user"))


@contextmanager
def running():
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="sensieve-bench-")))
        broker = stack.enter_context(on_free_ports(lambda port: servers.apache_kafka(folder, port)))
        os.environ["SENSIEVE_KAFKA"] = broker.address
        redis_server = stack.enter_context(on_free_ports(lambda port: store(folder, port)))
        os.environ["SENSIEVE_REDIS"] = f"redis://{redis_server.address}"
        yield (bench := Rig(folder))
        del bench.producer
