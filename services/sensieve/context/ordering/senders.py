"""What the context stage knows of each partition of the readings topic: who sends for it, and how far they are.

A content worker that has lost a partition may go on sending for a while. Each new owner has a higher *epoch*, and
every record carries its sender's, so the former owner's records can be told apart.
"""

from typing import NamedTuple

from msgspec import msgpack

from sensieve.core.state.fields import Changes, Fields
from sensieve.core.times import MINUTE
from sensieve.protocol.candidates import Progress

# Epochs fall only if Redis loses its data and its clock goes back. The living sender must then be believed.
# So a lower epoch is accepted once the higher one has sent nothing for this long.
SUCCESSOR_GONE = MINUTE


class _Owner(NamedTuple):
    epoch: int
    last_sent: int  # on the wall clock


class Senders:
    """The owner of each partition, as far as the records show.

    >>> senders = Senders({})
    >>> senders.admit(partition=0, epoch=5, sent=0)
    True
    >>> senders.admit(partition=0, epoch=4, sent=0)
    False
    >>> senders.admit(partition=0, epoch=4, sent=SUCCESSOR_GONE)
    True
    """

    def __init__(self, fields: Fields) -> None:
        empty = msgpack.encode({})
        self._owners = msgpack.decode(fields.get("senders", empty), type=dict[int, _Owner])
        # By partition: all readings that were sent before this wall-clock time have been passed on.
        self.caught_up = msgpack.decode(fields.get("caught_up", empty), type=dict[int, int])

    def admit(self, partition: int, epoch: int, sent: int) -> bool:
        """Note the sender of a record as its partition's owner. Return False instead if a later owner has sent."""
        owner = self._owners.get(partition) or _Owner(epoch, sent)
        if epoch < owner.epoch and sent < owner.last_sent + SUCCESSOR_GONE:
            return False
        if epoch != owner.epoch:  # a new owner starts at the checkpoint, behind what the old one announced
            self.caught_up.pop(partition, None)
        self._owners[partition] = _Owner(epoch, max(sent, owner.last_sent))
        return True

    def note_progress(self, progress: Progress) -> None:
        """Update `caught_up` for the partitions that the sender still owns."""
        for partition, time in progress.caught_up.items():
            epoch = progress.epochs.get(partition, 0)
            if self.admit(partition, epoch, time):
                self.caught_up[partition] = time

    def snapshot(self) -> Changes:
        return {"caught_up": msgpack.encode(self.caught_up), "senders": msgpack.encode(self._owners)}

    def take_changes(self) -> Changes:
        return self.snapshot()
