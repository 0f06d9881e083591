"""Takes over a partition: claims it, opens its checkpoint, and sees whether that still fits the topic."""

import logging
from typing import Any

from sensieve.core.times import SECOND
from sensieve.runtime.clock import wall_clock
from sensieve.runtime.status import RECONNECT_SECONDS
from sensieve.store.checkpoints import Checkpoints
from sensieve.store.validation import damage_named
from sensieve.worker.partition import Partition
from sensieve.worker.role import Role

log = logging.getLogger(__name__)


def label_of(role: Role[Any], number: int) -> str:
    return f"partition {number} of {role.cluster.name(role.reads)}"


def restore(role: Role[Any], checkpoints: Checkpoints, number: int) -> Partition[Any]:
    cluster = role.cluster
    label = label_of(role, number)
    # Asked first: the last owner may still be committing, but never ahead of its checkpoint.
    committed = cluster.committed(role.name, role.reads, [number])[number]
    claim = checkpoints.claim(number)
    identity = cluster.identity(role.reads)
    with damage_named(checkpoints.key(number)):
        state = role.open(number, claim.fields)
        origin = claim.fields.get("origin", identity.encode()).decode()
    role.resume(state)
    partition = Partition(number, label, role.metrics, state, claim.epoch, claim.offset, identity, origin)
    partition.quiet_until = wall_clock() + RECONNECT_SECONDS * SECOND if claim.offset else 0
    if claim.fields.get("topic", identity.encode()) != identity.encode():
        log.warning("%s is not the one that was checkpointed; reading it from its start", label)
        role.metrics.recoveries.labels("topic_recreated").inc()
        partition.offset = 0
        partition.origin = identity
        role.go_back(state, 0)
    elif (
        committed.origin in ("", origin)
        and claim.offset < committed.offset <= cluster.ends(role.reads, [number])[number]
    ):
        log.error(
            "Redis has lost data: %s had reached offset %d, but its checkpoint says %d; "
            "learning again from there, as far as Kafka still has the records",
            *(label, committed.offset, claim.offset),
        )
        role.metrics.recoveries.labels("redis_lost").inc()
        role.go_back(state, committed.offset)
    partition.skip_expired(cluster.starts(role.reads, [number])[number])
    checkpoints.save(first := partition.checkpoint())  # the next owner must know our producer id before we use it
    partition.note_saved(first)
    if number == 0:
        _clear_away_orphans(role, checkpoints, partition)
    log.info("reading %s from offset %d", label, partition.offset)
    return partition


def _clear_away_orphans(role: Role[Any], checkpoints: Checkpoints, heir: Partition[Any]) -> None:
    """Those of partitions that a topic has lost by being created again."""
    topic = role.cluster.topics[role.reads]
    for number, (_, identity) in checkpoints.offsets().items():
        if (
            number >= topic.partitions
            and identity != topic.identity
            and role.cluster.describe([role.reads]).get(role.reads) == topic
        ):
            log.warning("%s is gone; what it had learned is learned afresh in the others", label_of(role, number))
            role.inherit(heir, checkpoints.claim(number).fields)
            checkpoints.delete(number)
