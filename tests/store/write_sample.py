"""Stores what a release's workers leave behind, and how they carry on: samples/workers-RELEASE.xz.

    RELEASE=9c0ee4f pytest tests/store/write_sample.py

Run it once for each release, in a checkout of that release. The workers stop in mid-incident, with some candidates
waiting and others unread, and with a trained sensor and a maintenance window that are still to come.
"""

import lzma
import os
from pathlib import Path

import redis
from msgspec import msgpack

from deployment import sensieve
from sensieve.demo.simulation import simulate
from signals import at, daily, fleet, stamp, write_long

SENSORS = 18
CONTEXT_STOPS = at(4, 2, 12) * SENSORS  # rows of the simulated fleet
CONTENT_STOPS = at(4, 2, 18) * SENSORS


def test_write_the_sample(deployment, apache_kafka, redis_url):
    target = Path(__file__).with_name("samples") / f"workers-{os.environ['RELEASE']}.xz"
    assert not target.exists(), "a stored sample is never replaced"
    readings, _ = simulate()
    deployment.configure(partitions=2, peer_wait="1h")
    sensieve("train", write_long("trained.csv", fleet({"trained": daily(400)}, context=lambda *_: {"site": "other"})))
    deployment.configure(partitions=2, peer_wait="10s")
    sensieve("silence", "add", "office-1", "--from", stamp(at(4, 3, 10)), "--until", stamp(at(4, 3, 16)))

    content, context = deployment.start_both()
    sensieve("publish", write_long("first.csv", readings[:CONTEXT_STOPS]))
    deployment.wait(lambda: deployment.committed("content", deployment.ends("readings")))
    ends = deployment.ends("candidates")
    deployment.wait(lambda: deployment.committed("context", ends))
    deployment.stop(context)
    sensieve("publish", write_long("second.csv", readings[CONTEXT_STOPS:CONTENT_STOPS]))
    deployment.wait(lambda: deployment.committed("content", deployment.ends("readings")))
    deployment.stop(content)

    client = redis.from_url(redis_url)
    prefix = os.environ["SENSIEVE_PREFIX"]
    hashes = {key.decode().removeprefix(prefix): client.hgetall(key) for key in client.keys(f"{prefix}:*")}
    offsets = {number: int(hashes[f":{{context:{number}}}"][b"offset"]) for number in range(2)}
    unread = [record for record in deployment.read("candidates") if record.offset >= offsets[record.partition]]
    topics = {"candidates": unread, "alerts": deployment.read("alerts")}
    records = {name: [(r.partition, r.key, r.value, r.headers) for r in part] for name, part in topics.items()}

    deployment.configure(partitions=2)
    deployment.start_both()
    sensieve("publish", write_long("rest.csv", readings[CONTENT_STOPS:]))
    deployment.drain()
    sample = {"redis": hashes, "kafka": records, "rows": CONTENT_STOPS, "alerts": deployment.alerts()}
    target.write_bytes(lzma.compress(msgpack.encode(sample), preset=9 | lzma.PRESET_EXTREME))
