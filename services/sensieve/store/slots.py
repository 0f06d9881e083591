"""Which node of a Redis Cluster has a key."""

from bisect import bisect_right
from typing import Any, NamedTuple

from redis.crc import key_slot


class Node(NamedTuple):
    host: str
    port: int


class Slots(NamedTuple):
    """A cluster's ranges of hash slots, in order: where each begins, and its primary."""

    first_slots: list[int]
    nodes: list[Node]

    @classmethod
    def parse(cls, reply: list[Any], asked_host: str) -> "Slots":
        """Read the reply to CLUSTER SLOTS. A node with no host of its own is on the host that was asked."""
        ranges = []
        for first_slot, _last_slot, primary, *_replicas in reply:
            host, port, *_ = primary
            ranges.append((first_slot, Node(host.decode() if host else asked_host, port)))
        ranges.sort()
        return cls([first_slot for first_slot, _ in ranges], [node for _, node in ranges])

    def node_of(self, key: str) -> Node:
        return self.nodes[bisect_right(self.first_slots, key_slot(key.encode())) - 1]
