"""How many partitions each topic had when a worker first saw it. Fleets are spread over that many for good."""

from collections.abc import Mapping

from sensieve.store.connection import Connection


def agree_on(connection: Connection, sizes: Mapping[str, int]) -> dict[str, int]:
    """The first size that any worker has given for each of these topics."""
    key = f"{connection.prefix}:first_sizes"
    with connection.use(key) as client, client.pipeline(transaction=False) as pipeline:
        first = dict(zip(sizes, client.hmget(key, list(sizes)), strict=True))
        if None in first.values():
            for topic, size in sizes.items():
                pipeline.hsetnx(key, topic, size)
            first = dict(zip(sizes, pipeline.hmget(key, list(sizes)).execute()[-1], strict=True))
    return {topic: int(size or sizes[topic]) for topic, size in first.items()}
