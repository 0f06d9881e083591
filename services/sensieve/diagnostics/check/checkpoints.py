"""Whether the checkpoints in Redis and the topics in Kafka still belong together."""

from collections.abc import Iterator, Mapping

from sensieve.core.text import counted
from sensieve.diagnostics.check.finding import Finding
from sensieve.kafka.cluster import Cluster
from sensieve.kafka.types import Commit
from sensieve.store.checkpoints import Checkpoints
from sensieve.store.connection import Connection

TOPIC_READ_BY = {"content": "readings", "context": "candidates"}


def check(cluster: Cluster, connection: Connection) -> Iterator[Finding]:
    """Yield a finding for each stage. The check of Kafka must have run, since it fills in `cluster.topics`."""
    for stage, topic in TOPIC_READ_BY.items():
        yield _check_stage(stage, topic, cluster, connection)


def _check_stage(stage: str, topic: str, cluster: Cluster, connection: Connection) -> Finding:
    subject = f"{stage} checkpoints"
    name = cluster.name(topic)
    exists = topic in cluster.topics
    identity = cluster.identity(topic) if exists else None
    partitions = range(cluster.partitions(topic) if exists else 0)

    # Redis is read last, so that running workers cannot seem to have gone back.
    commits = cluster.committed(stage, topic, partitions)
    starts = cluster.starts(topic, partitions)
    stored = Checkpoints(connection, stage).offsets()
    offsets = {number: stored[number].offset if number in stored else 0 for number in partitions}

    if any(each.topic_identity != identity for each in stored.values()):
        text = f"{name} has been deleted since they were written"
        return Finding("warning", subject, text, fix="start the workers: they keep their state and read the new topic")

    if _is_group_ahead(commits, offsets, identity):
        text = "Redis has lost some: the group has read further than they say"
        return Finding("warning", subject, text, fix="restore Redis from a backup, or let the workers learn again")

    expired = sum(starts[number] - offset for number, offset in offsets.items() if 0 < offset < starts[number])
    if expired:
        text = f"retention has removed {counted(expired, 'unread record')} from {name}"
        return Finding("warning", subject, text, fix="start the workers, and raise retention.ms")

    if not stored:
        return Finding("ok", subject, "none yet")
    ends = cluster.ends(topic, partitions)
    behind = sum(max(0, end - offsets[number]) for number, end in ends.items())
    return Finding("ok", subject, f"{counted(len(stored), 'partition')}, {counted(behind, 'record')} behind")


def _is_group_ahead(commits: Mapping[int, Commit], offsets: Mapping[int, int], topic_identity: str | None) -> bool:
    """Return whether a commit is past its checkpoint. A worker commits only what it has saved."""
    for number, commit in commits.items():
        is_of_this_topic = commit.origin in ("", topic_identity)
        if is_of_this_topic and commit.offset > offsets[number]:
            return True
    return False
