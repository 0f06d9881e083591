"""Takes over a partition: claims it, opens its checkpoint, and sees whether that still fits the topic."""

import logging
from typing import Any

from sensieve.core.times import SECOND
from sensieve.kafka.types import Commit
from sensieve.runtime.status import RECONNECT_SECONDS
from sensieve.store.checkpoints import Checkpoints
from sensieve.store.validation import damage_named
from sensieve.worker.partition import Partition
from sensieve.worker.role import Role

log = logging.getLogger(__name__)


def restore(role: Role[Any], checkpoints: Checkpoints, number: int) -> Partition[Any]:
    """Return the partition, ready to be read. This runs in a thread of its own, and may take seconds."""
    cluster = role.cluster

    # Asked before the claim: the last owner may still be committing, but never ahead of its checkpoint.
    committed = cluster.committed(role.name, role.reads, [number])[number]
    claim = checkpoints.claim(number)
    # Read after the claim: if this thread has stalled until the topic was created again, it must see the new one.
    identity = cluster.identity(role.reads)
    with damage_named(checkpoints.key(number)):
        state = role.open_state(number, claim.fields)
        origin = claim.fields.get("origin", identity.encode()).decode()
    role.read_back(state)
    partition = Partition(
        number=number,
        label=role.label(number),
        metrics=role.metrics,
        state=state,
        offset=claim.offset,
        identity=identity,
        origin=origin,
        epoch=claim.epoch,
    )
    if claim.offset:
        partition.no_silences_until = role.clock.wall() + RECONNECT_SECONDS * SECOND

    if claim.fields.get("topic", identity.encode()) != identity.encode():
        _start_on_new_topic(role, partition)
    else:
        _notice_lost_checkpoint(role, partition, committed)
    partition.skip_expired(cluster.starts(role.reads, [number])[number])

    # Saved before anything is sent, since the next owner must know the producer id of our alerts.
    first = partition.take_checkpoint(role.clock.monotonic())
    checkpoints.save(first)
    partition.note_saved(first)

    if number == 0:
        _wind_up_vanished_partitions(role, checkpoints, partition)
    log.info("reading %s from offset %d", partition.label, partition.offset)
    return partition


def _start_on_new_topic(role: Role[Any], partition: Partition[Any]) -> None:
    """The topic was deleted and created again. What was learned stays, but its offset means nothing."""
    log.warning("%s is not the one that was checkpointed; reading it from its start", partition.label)
    role.metrics.recoveries.labels("topic_recreated").inc()
    partition.offset = 0
    partition.origin = partition.identity
    role.note_lost_progress(partition.state, 0)


def _notice_lost_checkpoint(role: Role[Any], partition: Partition[Any], committed: Commit) -> None:
    """An offset is committed only once Redis has it. So a commit beyond the checkpoint shows that Redis lost data."""
    is_about_these_records = committed.origin in ("", partition.origin)
    if not is_about_these_records or committed.offset <= partition.offset:
        return
    if committed.offset > role.cluster.ends(role.reads, [partition.number])[partition.number]:
        return
    log.error(
        "Redis has lost data: %s had reached offset %d, but its checkpoint says %d; "
        "learning again from there, as far as Kafka still has the records",
        partition.label,
        committed.offset,
        partition.offset,
    )
    role.metrics.recoveries.labels("redis_lost").inc()
    role.note_lost_progress(partition.state, committed.offset)


def _wind_up_vanished_partitions(role: Role[Any], checkpoints: Checkpoints, successor: Partition[Any]) -> None:
    """A topic that is created again may have fewer partitions. The owner of partition 0 deals with the others."""
    topic = role.cluster.topics[role.reads]
    for number, stored in checkpoints.offsets().items():
        has_vanished = number >= topic.partitions and stored.topic_identity != topic.identity
        # Kafka is asked once more, in case the checkpoint is of a later topic than this worker knows.
        if has_vanished and role.cluster.describe([role.reads]).get(role.reads) == topic:
            log.warning("%s is gone; what it had learned is learned afresh in the others", role.label(number))
            role.wind_up(checkpoints.claim(number).fields, successor)
            checkpoints.delete(number)
