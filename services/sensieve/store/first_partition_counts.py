"""How many partitions each topic had when a worker first saw it.

A fleet's state cannot follow it to another partition, so fleets stay spread over that many, even if the topic grows.
"""

from collections.abc import Mapping

from sensieve.store.connection import Connection


def agree_on(connection: Connection, counts: Mapping[str, int]) -> dict[str, int]:
    """Offer a count for each topic, and return the first count that any worker has offered."""
    key = f"{connection.prefix}:first_sizes"
    topics = list(counts)
    with connection.use(key) as client, client.pipeline(transaction=False) as pipeline:
        stored = client.hmget(key, topics)
        if None in stored:
            for topic, count in counts.items():
                pipeline.hsetnx(key, topic, count)
            *_, stored = pipeline.hmget(key, topics).execute()
    return {topic: int(count or counts[topic]) for topic, count in zip(topics, stored, strict=True)}
