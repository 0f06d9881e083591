"""In which partition sensors were first seen, so that any worker notices one that turns up in another."""

import zlib
from collections.abc import Sequence

from sensieve.store.connection import Connection

BUCKETS = 2**16  # each remembers one sensor, so a larger fleet is sampled; that still shows a producer without keys
KEPT_SECONDS = 7 * 24 * 3600


class FirstPartitions:
    """A Redis hash from a bucket's number to "PARTITION:SENSOR"."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def strays(self, topic: str, partition: int, new_ids: Sequence[str]) -> dict[str, int]:
        """Enter sensors that are new to a partition. Return those that another partition had first, with its number.

        `topic` must change whenever sensors may rightly have moved.
        """
        key = f"{self._connection.prefix}:homes:{topic}"
        by_bucket = {zlib.crc32(sensor_id.encode()) % BUCKETS: sensor_id for sensor_id in new_ids}
        buckets = list(by_bucket)
        with self._connection.use(key, quick=True) as client, client.pipeline(transaction=False) as pipeline:
            entries = client.hmget(key, buckets)
            if None in entries:
                for bucket, entry in zip(buckets, entries, strict=True):
                    if entry is None:
                        pipeline.hsetnx(key, bucket, f"{partition}:{by_bucket[bucket]}")
                pipeline.expire(key, KEPT_SECONDS)
                *_, entries = pipeline.hmget(key, buckets).execute()

        strays = {}
        for sensor_id, entry in zip(by_bucket.values(), entries, strict=True):
            first_partition, _, entered_id = (entry or b"").decode().partition(":")
            if entered_id == sensor_id and int(first_partition) != partition:
                strays[sensor_id] = int(first_partition)
        return strays
