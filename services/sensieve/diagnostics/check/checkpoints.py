"""Whether the checkpoints in Redis and the topics in Kafka still belong together."""

from collections.abc import Iterator

from sensieve.core.text import counted
from sensieve.diagnostics.check.finding import Finding
from sensieve.kafka.cluster import Cluster
from sensieve.store.checkpoints import Checkpoints
from sensieve.store.connection import Connection

READS = {"content": "readings", "context": "candidates"}


def check(cluster: Cluster, connection: Connection) -> Iterator[Finding]:
    for stage, topic in READS.items():
        subject = f"{stage} checkpoints"
        name = cluster.name(topic)
        numbers = range(cluster.partitions(topic) if topic in cluster.topics else 0)
        # In this order, so that running workers cannot seem to have gone back.
        committed = cluster.committed(stage, topic, numbers)
        starts = cluster.starts(topic, numbers)
        stored = Checkpoints(connection, stage).offsets()
        offsets = {number: stored.get(number, (0, ""))[0] for number in numbers}
        if any(not numbers or identity != cluster.identity(topic) for _, identity in stored.values()):
            text = f"{name} has been deleted since they were written"
            yield Finding("warning", subject, text, "start the workers: they keep their state and read the new topic")
        elif any(
            at > offsets[number] and origin in ("", cluster.identity(topic))
            for number, (at, origin) in committed.items()
        ):
            text = "Redis has lost some: the group has read further than they say"
            yield Finding("warning", subject, text, "restore Redis from a backup, or let the workers learn again")
        elif lost := sum(starts[number] - offset for number, offset in offsets.items() if 0 < offset < starts[number]):
            text = f"retention has removed {counted(lost, 'unread record')} from {name}"
            yield Finding("warning", subject, text, "start the workers, and raise retention.ms")
        elif stored:
            behind = sum(max(0, end - offsets[number]) for number, end in cluster.ends(topic, numbers).items())
            yield Finding("ok", subject, f"{counted(len(stored), 'partition')}, {counted(behind, 'record')} behind")
        else:
            yield Finding("ok", subject, "none yet")
