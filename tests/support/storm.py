"""Faults upon a running service, while a fleet that alerts all the time keeps publishing."""

import signal
import threading
import time
from collections import Counter
from random import Random

import msgspec
import numpy as np
import redis

from deployment import by_sensor
from sensieve.config import Config
from sensieve.config.loading import load_settings
from sensieve.core.errors import KafkaTrouble
from sensieve.formats.streams import own_json
from sensieve.kafka.librdkafka_clients import Sender
from sensieve.kafka.types import Outgoing
from signals import fleet, noise, only, run

SENSORS, SITES, PARTITIONS = 48, 3, 4
HOURS_A_SECOND = 25
STAGES = ("content", "context")


def restless_fleet(hours, seed):
    """Spikes, silences, freezes and fleet-wide surges, at random."""
    random, time = np.random.default_rng(seed), np.arange(hours)
    series = {}
    for number in range(SENSORS):
        values = 100 + 20 * np.sin(2 * np.pi * time / 24 + number % 2) + noise(hours, seed * SENSORS + number)
        values += (random.random(hours) < 0.004) * random.uniform(8, 40, hours)
        for start in random.integers(200, hours, hours // 1000):
            values[start : start + 20] = random.choice([np.nan, values[start]])
        series[f"meter-{number}"] = values
    for start in random.integers(500, hours, hours // 500):
        for values in list(series.values())[random.integers(SITES) :: SITES]:
            values[start : start + 3] *= 1.3
    sites = {name: {"site": f"site {number % SITES}"} for number, name in enumerate(series)}
    readings = fleet(series, context=lambda name, _: sites[name])
    return only(readings, ~np.isnan(readings.value))


class Publisher(threading.Thread):
    """An hour's readings at a time, through any outage."""

    def __init__(self, cluster, readings):
        super().__init__(daemon=True)
        self.sent, self.enough = 0, threading.Event()
        self._cluster, self._readings, self._sender = cluster, readings, Sender(cluster)

    def run(self):
        topic = self._cluster.name("readings")
        for end in np.flatnonzero(np.diff(self._readings.time)) + 1:
            hour = own_json.encode(self._readings[self.sent : end], Config())
            self._send([Outgoing(topic, int(key.partition(b"-")[2]) % PARTITIONS, key, value) for key, value in hour])
            self.sent = int(end)
            if self.enough.wait(1 / HOURS_A_SECOND):
                return

    def _send(self, outgoing):
        """A client that fails gives way to a new one, whose repeats the workers skip."""
        while True:
            try:
                self._sender.send(outgoing)
                while not self._sender.confirmed(1):
                    pass
                return
            except KafkaTrouble:
                self._sender.close()
                self._sender = Sender(self._cluster)


class Storm:
    def __init__(self, deployment, kafka_server, redis_server, engine, seed, seconds, hurried=False):
        """The fleet has readings for `seconds`. Every setting is the default, unless `hurried` shortens the waits."""
        self.random, self.faults = Random(seed), Counter()
        self._deployment, self._kafka, self._redis, self._engine = deployment, kafka_server, redis_server, engine
        self._readings = restless_fleet(seconds * HOURS_A_SECOND, seed)
        if hurried:
            deployment.configure(partitions=PARTITIONS, checkpoint_every="500ms", session="3s", peer_wait="4s")
        else:
            deployment.write_settings("")
        deployment.cluster.prepare("readings")
        self._publisher = Publisher(deployment.cluster, self._readings)
        deployment.callback(self._publisher.enough.set)
        self._publisher.start()
        self._recover()

    def outcome(self):
        """The alert topic, and that of an unbroken run."""
        assert self._publisher.is_alive(), "the readings ran out before the faults did"
        self._publisher.enough.set()
        self._publisher.join()
        self._deployment.drain()
        unbroken = run(self._readings[: self.sent], Config(load_settings(None))).alerts
        return self._deployment.alerts(), by_sensor(msgspec.to_builtins(unbroken))

    @property
    def sent(self):
        return self._publisher.sent

    def kill(self, *stages):
        time.sleep(self.random.random())
        for stage in stages:
            self._deployment.kill(self._busy(stage))
        self._recover("SIGKILL at a random moment", stages)

    def kill_at(self, step, *stages):
        for worker in self._trip(step, signal.SIGKILL, stages):
            self._deployment.kill(worker)
        self._recover(f"SIGKILL {step}", stages)

    def freeze_at(self, step, *stages):
        """Its successor carries on; then it wakes in mid-step, still believing that it owns its partitions."""
        frozen = self._trip(step, signal.SIGSTOP, stages)
        successors = [self._start(stage) for stage in stages]
        self._deployment.wait(lambda: all(each.ready and each.metric("records_total") for each in successors))
        time.sleep(self.random.random())
        for worker in frozen:
            worker.child.send_signal(signal.SIGCONT)
        self._deployment.wait(lambda: all(each.metric("partitions") == PARTITIONS / 2 for each in frozen + successors))
        self._deployment.stop(*self.random.choice([frozen, successors]))
        self._recover("frozen past the group's timeout, then thawed", stages)

    def scale(self, *stages):
        for stage in stages * 2:
            self._start(stage)
        scaled = [worker for stage in stages for worker in self._of(stage)]
        self._deployment.wait(lambda: all(each.ready and each.metric("partitions") <= 2 for each in scaled))
        for stage in stages * 2:
            time.sleep(self.random.random())
            self._deployment.stop(self.random.choice(self._of(stage)))
        self._recover("1 to 3 to 1 workers", stages)

    def restart_redis(self, *, emptied=False):
        if emptied:
            redis.from_url(self._redis.url).flushall()
        with self._redis.away():
            self._wait_for_pause()
        self._recover("Redis emptied and killed" if emptied else "Redis killed and restarted")

    def restart_kafka(self, *, killed=True):
        with self._kafka.away(killed=killed):
            self._wait_for_pause()
        self._recover("broker killed and restarted" if killed else "broker stopped and restarted")

    def _wait_for_pause(self):
        self._deployment.wait(lambda: not any(worker.ready for worker in self._deployment.workers))
        time.sleep(2 * self.random.random())

    def _trip(self, step, number, stages):
        workers = [self._busy(stage) for stage in stages]
        for worker in workers:
            self._deployment.workers.remove(worker)
            worker.trip(step, number)
        self._deployment.wait(lambda: all(worker.tripped for worker in workers))
        self._deployment.workers += workers
        return workers

    def _recover(self, fault=None, stages=("",)):
        """Start what a supervisor would, and wait until alerts flow again."""
        if fault:
            self.faults[fault] += len(stages)
        for stage in STAGES:
            if not self._of(stage):
                self._start(stage)
        self._deployment.wait_until_ready()
        before = self._busy("context").metric("alerts_total")
        self._deployment.wait(lambda: self._busy("context").metric("alerts_total") > before)

    def _start(self, stage):
        return self._deployment.start(stage, "--engine", self._engine)

    def _of(self, stage):
        return [worker for worker in self._deployment.workers if worker.stage == stage]

    def _busy(self, stage):
        [worker] = self._of(stage)
        return worker
