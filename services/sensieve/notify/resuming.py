"""Where in the alert topic a courier goes on, by what its group has committed.

Each commit carries a note: the topic's id, a space, and the receiver's *cutoff*. The id tells whether the offset is
about today's topic. The cutoff is fixed when a receiver is new: it is not told of incidents that ended before then.
"""

from collections.abc import Mapping
from typing import NamedTuple

from sensieve.core.times import HOUR, MILLISECOND
from sensieve.kafka.types import Commit

OLD_NEWS = HOUR  # a new receiver is not told of incidents that ended longer ago than this
NO_CUTOFF = 0


class Resumption(NamedTuple):
    """Where a courier goes on."""

    offsets: dict[int, int]  # of the next record to read, by the partition's number
    cutoff: int  # in milliseconds, like Kafka's timestamps
    lost: int  # how many alerts retention has removed before they were delivered


def commit_note(topic_id: str, cutoff: int) -> str:
    """Return the note to commit with an offset, for `find_resumption` to read."""
    return f"{topic_id} {cutoff}"


def find_resumption(commits: Mapping[int, Commit], starts: Mapping[int, int], topic_id: str, now: int) -> Resumption:
    """Return where to go on, given each partition's commit and the offset of its oldest record.

    Here the group has delivered the records before offset 3, but the oldest one left is at offset 5:

    >>> find_resumption({0: Commit(3, commit_note("abc", 1500))}, starts={0: 5}, topic_id="abc", now=0)
    Resumption(offsets={0: 5}, cutoff=1500, lost=2)
    """
    offsets = {}
    noted_cutoffs = []
    lost = 0
    for partition, commit in commits.items():
        noted_topic_id, _, noted_cutoff = commit.origin.partition(" ")
        if noted_cutoff.isdecimal():
            noted_cutoffs.append(int(noted_cutoff))

        is_about_this_topic = noted_topic_id in ("", topic_id)
        committed = commit.offset if is_about_this_topic else 0
        oldest = starts[partition]
        if 0 < committed < oldest:
            lost += oldest - committed
        offsets[partition] = max(committed, oldest)

    is_new_receiver = not any(commit.offset for commit in commits.values())
    if noted_cutoffs:
        cutoff = min(noted_cutoffs)
    elif is_new_receiver:
        cutoff = (now - OLD_NEWS) // MILLISECOND
    else:
        cutoff = NO_CUTOFF
    return Resumption(offsets, cutoff, lost)
