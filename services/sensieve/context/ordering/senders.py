"""What the context stage knows of each partition of the readings topic: who speaks for it, and how far it is."""

from msgspec import msgpack

from sensieve.core.state.fields import Changes, Fields
from sensieve.core.times import MINUTE
from sensieve.protocol.candidates import Progress

# Epochs fall only if Redis loses its data and its clock goes back. The living sender must then be believed.
SUCCESSOR_GONE = MINUTE


class Senders:
    def __init__(self, fields: Fields) -> None:
        empty = msgpack.encode({})
        self.caught_up = msgpack.decode(fields.get("caught_up", empty), type=dict[int, int])
        self._senders = msgpack.decode(fields.get("senders", empty), type=dict[int, tuple[int, int]])  # epoch, sent

    def admit(self, source: int, epoch: int, sent: int) -> bool:
        """False if a later owner of the source has spoken."""
        latest, heard = self._senders.get(source, (epoch, sent))
        if epoch < latest and sent < heard + SUCCESSOR_GONE:
            return False
        if epoch != latest:  # a new owner starts at the checkpoint, behind what the old one announced
            self.caught_up.pop(source, None)
        self._senders[source] = epoch, max(sent, heard)
        return True

    def note(self, progress: Progress) -> None:
        for source, time in progress.caught_up.items():
            if self.admit(source, progress.epochs.get(source, 0), time):
                self.caught_up[source] = time

    def snapshot(self) -> Changes:
        return {"caught_up": msgpack.encode(self.caught_up), "senders": msgpack.encode(self._senders)}

    def take_changes(self) -> Changes:
        return self.snapshot()
