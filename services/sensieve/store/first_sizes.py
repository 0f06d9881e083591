"""How many partitions each topic had when a worker first saw it. Fleets are spread over that many for good."""

from collections.abc import Mapping

from sensieve.store.connection import Connection


def agree_on(connection: Connection, sizes: Mapping[str, int]) -> dict[str, int]:
    """The first size that any worker has given for each of these topic ids."""
    key = f"{connection.prefix}:first_sizes"
    with connection.use() as client, client.pipeline(transaction=False) as pipeline:
        first = dict(zip(sizes, client.hmget(key, list(sizes)), strict=True))
        if None in first.values():
            for identity, size in sizes.items():
                pipeline.hsetnx(key, identity, size)
            first = dict(zip(sizes, pipeline.hmget(key, list(sizes)).execute()[-1], strict=True))
    return {identity: int(size or sizes[identity]) for identity, size in first.items()}
