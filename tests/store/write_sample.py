"""Stores what today's workers leave behind, as samples/format-N.xz: `pytest tests/store/write_sample.py`.

Run it once for each new format. The workers stop in mid-incident, with candidates waiting and others unread.
"""

import lzma
import os
from pathlib import Path

import redis
from msgspec import msgpack

from deployment import sensieve
from sensieve.core.state.fields import FORMAT
from sensieve.demo.simulation import simulate
from signals import at, daily, fleet, write_long

CONTEXT_STOPS, CONTENT_STOPS = at(4, 2, 12) * 18, at(4, 2, 18) * 18  # rows of the simulated fleet


def test_write_the_sample(deployment, apache_kafka, redis_url):
    target, readings = Path(__file__).with_name("samples") / f"format-{FORMAT}.xz", simulate()[0]
    assert not target.exists(), "a stored sample is never replaced"
    deployment.configure(partitions=2, peer_wait="1h")
    sensieve("train", write_long("trained.csv", fleet({"trained": daily(400)}, context=lambda *_: {"site": "other"})))
    deployment.configure(partitions=2, peer_wait="10s")
    content, context = deployment.start_both()
    sensieve("publish", write_long("first.csv", readings[:CONTEXT_STOPS]))
    deployment.wait(lambda: deployment.committed("content", deployment.ends("readings")))
    ends = deployment.ends("candidates")
    deployment.wait(lambda: deployment.committed("context", ends))
    deployment.stop(context)
    sensieve("publish", write_long("second.csv", readings[CONTEXT_STOPS:CONTENT_STOPS]))
    deployment.wait(lambda: deployment.committed("content", deployment.ends("readings")))
    deployment.stop(content)

    client, prefix = redis.from_url(redis_url), os.environ["SENSIEVE_PREFIX"]
    hashes = {key.decode().removeprefix(prefix): client.hgetall(key) for key in client.keys(f"{prefix}:*")}
    unread = [
        r for r in deployment.read("candidates") if r.offset >= int(hashes[f":{{context:{r.partition}}}"][b"offset"])
    ]
    topics = {"candidates": unread, "alerts": deployment.read("alerts")}
    records = {name: [(r.partition, r.key, r.value, r.headers) for r in part] for name, part in topics.items()}
    sample = {"redis": hashes, "kafka": records, "rows": CONTENT_STOPS}
    target.write_bytes(lzma.compress(msgpack.encode(sample), preset=9 | lzma.PRESET_EXTREME))
