"""What the content worker is compared with. Each prints its CPU µs a record between two counts of them.

python baselines.py bare|quix|quix-in-memory SERVERS TOPIC FIRST LAST. It imports nothing of Sensieve, since Quix
Streams needs an environment of its own.
"""

import gc
import os
import pickle
import sys
import time
import uuid
from datetime import datetime


class Stopwatch:
    def __init__(self, first, last):
        self._first, self._last, self._count, self._began = first, last, 0, None

    def add(self, records):
        self._count += records
        if self._began is None and self._count >= self._first:
            self._began = self._count, time.process_time()
        if self._count >= self._last:
            print(1e6 * (time.process_time() - self._began[1]) / (self._count - self._began[0]), flush=True)
            os._exit(0)


def bare(servers, topic, watch):
    import msgspec
    from confluent_kafka import Consumer

    class Reading(msgspec.Struct, gc=False):
        sensor_id: str
        timestamp: datetime
        value: float
        context: dict | None = None

    decode = msgspec.json.Decoder(Reading).decode
    settings = {"auto.offset.reset": "earliest", "enable.auto.commit": False, "fetch.queue.backoff.ms": 10}
    consumer = Consumer({"bootstrap.servers": servers, "group.id": uuid.uuid4().hex, **settings})
    consumer.subscribe([topic])
    while True:
        watch.add(len([decode(message.value()) for message in consumer.consume(10_000, 0.05)]))


def quix(servers, topic, watch, *, stored=True):
    """A River scorer for each sensor: in Quix's own state, which outlasts a crash as ours does, or in a dictionary."""
    from quixstreams import Application
    from quixstreams.state.rocksdb import RocksDBOptions
    from river import anomaly

    app = Application(
        servers,
        consumer_group=uuid.uuid4().hex,
        auto_offset_reset="earliest",
        consumer_extra_config={"fetch.queue.backoff.ms": 10},
        rocksdb_options=RocksDBOptions(dumps=pickle.dumps, loads=pickle.loads),
        loglevel="ERROR",
    )
    scorers = {}

    def is_odd(reading, state=None):
        name = reading["sensor_id"]
        scorer = (state.get("scorer") if stored else scorers.get(name)) or anomaly.GaussianScorer()
        score = scorer.score_one(None, reading["value"])
        scorer.learn_one(None, reading["value"])
        state.set("scorer", scorer) if stored else scorers.setdefault(name, scorer)
        watch.add(1)
        return score > 0.99994

    app.dataframe(app.topic(topic)).filter(is_odd, stateful=stored).to_topic(app.topic(f"{topic}.odd"))
    app.run()


if __name__ == "__main__":
    kind, servers, topic, *counts = sys.argv[1:]
    gc.set_threshold(40_000)  # as in the worker
    watch = Stopwatch(*map(int, counts))
    bare(servers, topic, watch) if kind == "bare" else quix(servers, topic, watch, stored=kind == "quix")
