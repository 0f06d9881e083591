"""Which node of a Redis Cluster holds a key. A single server holds them all."""

from bisect import bisect_right
from typing import Any, NamedTuple

from redis.crc import key_slot

Node = tuple[str, int]


class Slots(NamedTuple):
    firsts: list[int]  # of each range
    nodes: list[Node]

    @classmethod
    def parse(cls, reply: list[Any], asked: str) -> "Slots":
        """From CLUSTER SLOTS. A node with no host of its own is at the one that was `asked`."""
        ranges = sorted((first, ((primary[0] or b"").decode() or asked, primary[1])) for first, _, primary, *_ in reply)
        return cls([first for first, _ in ranges], [node for _, node in ranges])

    def node_of(self, key: str) -> Node:
        return self.nodes[bisect_right(self.firsts, key_slot(key.encode())) - 1]
