"""In which partition some of the sensors were first seen, so that any worker notices one that turns up in another."""

import zlib
from collections.abc import Sequence

from sensieve.store.connection import Connection

SLOTS = 2**16  # a larger fleet is sampled, which still shows a producer that sets no key
KEPT_SECONDS = 7 * 24 * 3600


class FirstPartitions:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def strays(self, topic: str, partition: int, new_ids: Sequence[str]) -> dict[str, int]:
        """Enter sensors that are new to a partition. Return those that another had first, with its number.

        `topic` must change whenever sensors may rightly have moved.
        """
        key = f"{self._connection.prefix}:homes:{topic}"
        slots = {zlib.crc32(sensor_id.encode()) % SLOTS: sensor_id for sensor_id in new_ids}
        with self._connection.use(key, quick=True) as client, client.pipeline(transaction=False) as pipeline:
            homes = client.hmget(key, list(slots))
            if None in homes:
                for (slot, sensor_id), home in zip(slots.items(), homes, strict=True):
                    if home is None:
                        pipeline.hsetnx(key, slot, f"{partition}:{sensor_id}")
                homes = pipeline.expire(key, KEPT_SECONDS).hmget(key, list(slots)).execute()[-1]
        found = ((home or b"").decode().partition(":") for home in homes)
        return {
            sensor_id: int(first)
            for sensor_id, (first, _, holder) in zip(slots.values(), found, strict=True)
            if holder == sensor_id and int(first) != partition
        }
