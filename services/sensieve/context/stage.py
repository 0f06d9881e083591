"""The context stage of one partition of the candidates topic: blocks of candidates in, verdicts and alerts out.

A candidate takes this way:

1. `ContextStage.process` puts its block into the `WaitingRoom` of its fleet.
2. It waits until it is before the fleet's *horizon*, the event time before which no more candidates are expected.
3. `Fleet.judge_before` gathers the evidence, has its score revised, and returns any alert that it causes.
"""

from collections.abc import Iterable

from sensieve.config import Config
from sensieve.context.fleet import Fleet, Outcome
from sensieve.context.ordering.senders import Senders
from sensieve.core.state.fields import Changes, Fields, by_owner, deleted, owned
from sensieve.core.times import DAY, HOUR, parse_duration
from sensieve.formats.side_tables.calendars import Calendar
from sensieve.protocol.candidates import Block, Progress
from sensieve.protocol.records import Alert

EMPTY_FLEET_STAYS = DAY  # by the wall clock; far longer than any replay reaches back


class ContextStage:
    """The fleets of one partition. A context worker drives it, or else the in-process engine.

    It is pure: the same records give the same alerts, however they are cut into batches.
    Even the wall-clock times that end a wait for peers come from the records.
    """

    def __init__(self, config: Config, fields: Fields | None = None) -> None:
        """Start from the fields of a checkpoint, or else empty."""
        fields = fields or {}
        self._settings = config.settings.context
        self._calendar = Calendar(config.settings)
        self._peer_wait = parse_duration(self._settings.peer_wait)
        self._senders = Senders(fields)
        self._swept_hour = int(fields.get("hour", 0))  # the wall-clock hour in which empty fleets were last dropped

        self.fleets: dict[str, Fleet] = {}
        for name, own_fields in by_owner("fleet", fields).items():
            self.fleets[name] = Fleet(name, self._settings, self._calendar, own_fields)
        self._waiting_fleets = {name for name, fleet in self.fleets.items() if len(fleet.waiting)}

        # What the next checkpoint must write.
        self._changed_fleets: set[str] = set()
        self._adopted_and_dropped: Changes = {}  # all the fields of fleets that have come or gone

    def process(self, messages: Iterable[Block | Progress]) -> Outcome:
        """Take in records of the candidates topic, and judge every candidate that comes due with them."""
        outcome = Outcome()
        for message in messages:
            if isinstance(message, Block):
                self._take_block(message, outcome)
            else:
                self._take_progress(message, outcome)
        return outcome

    def advance(self, horizon: int, outcome: Outcome) -> None:
        """Judge all candidates before an event time, for a caller who knows that no earlier one will come."""
        for name in sorted(self._waiting_fleets):
            self._judge_before(name, horizon, outcome)

    def adopt(self, name: str, exported: Fields) -> None:
        """Start a fleet that is new here from what `Fleet.export` gave."""
        self.fleets[name] = Fleet(name, self._settings, self._calendar, exported)
        self._adopted_and_dropped |= owned("fleet", name, exported)

    def drop(self, name: str) -> list[Alert]:
        """Forget a fleet, and return the alerts of its open incidents."""
        fleet = self.fleets.pop(name)
        # The changes also name the fields that are still stored, though the fleet has finished with them.
        own_fields = fleet.snapshot() | fleet.take_changes()
        self._adopted_and_dropped |= deleted(owned("fleet", name, own_fields))
        self._waiting_fleets.discard(name)
        self._changed_fleets.discard(name)
        return fleet.firing()

    def firing(self) -> list[Alert]:
        """Return the alerts of all open incidents."""
        return [alert for fleet in self.fleets.values() for alert in fleet.firing()]

    def snapshot(self) -> Changes:
        fields = self._senders.snapshot()
        fields["hour"] = b"%d" % self._swept_hour
        for name, fleet in self.fleets.items():
            fields |= owned("fleet", name, fleet.snapshot())
        return fields

    def take_changes(self) -> Changes:
        changes = self._adopted_and_dropped | self._senders.take_changes()
        changes["hour"] = b"%d" % self._swept_hour
        for name in self._changed_fleets:
            changes |= owned("fleet", name, self.fleets[name].take_changes())
        self._adopted_and_dropped = {}
        self._changed_fleets.clear()
        return changes

    def _take_block(self, block: Block, outcome: Outcome) -> None:
        """A block can end a wait in its own fleet only."""
        if block.fleet not in self.fleets:
            self.adopt(block.fleet, {})
        is_from_owner = self._senders.admit(block.partition, block.epoch, block.sent)
        self.fleets[block.fleet].waiting.add(block, superseded=not is_from_owner)
        self._waiting_fleets.add(block.fleet)
        self._judge_due(block.fleet, outcome)

    def _take_progress(self, progress: Progress, outcome: Outcome) -> None:
        """A content worker's progress can end a wait in any fleet."""
        self._senders.note_progress(progress)
        now = max(progress.caught_up.values(), default=0)
        self._drop_empty_fleets(now)
        for name in sorted(self._waiting_fleets):
            self._judge_due(name, outcome)

    def _judge_due(self, name: str, outcome: Outcome) -> None:
        """Judge those of a fleet's candidates that have nothing more to wait for."""
        horizon = self.fleets[name].waiting.horizon(self._senders.caught_up, self._peer_wait)
        self._judge_before(name, horizon, outcome)

    def _judge_before(self, name: str, horizon: int, outcome: Outcome) -> None:
        fleet = self.fleets[name]
        fleet.judge_before(horizon, outcome)
        self._changed_fleets.add(name)
        if not len(fleet.waiting):
            self._waiting_fleets.remove(name)

    def _drop_empty_fleets(self, now: int) -> None:
        """Once in each wall-clock hour, forget the fleets that are empty and have long had no block."""
        hour = now // HOUR
        if hour <= self._swept_hour:
            return
        self._swept_hour = hour
        for name, fleet in list(self.fleets.items()):
            if fleet.is_empty and fleet.waiting.last_sent < now - EMPTY_FLEET_STAYS:
                self.drop(name)
