"""The context stage of one partition: blocks of candidates in, verdicts and alerts out."""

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
    """Pure: the same records give the same alerts, however they are cut into batches.

    Even the wall-clock times that end a wait for peers come from the records.
    """

    def __init__(self, config: Config, fields: Fields | None = None) -> None:
        fields = fields or {}
        self._settings = config.settings.context
        self._calendar = Calendar(config.settings)
        self._peer_wait = parse_duration(self._settings.peer_wait)
        self._sources = Senders(fields)
        by_fleet = by_owner("fleet", fields)
        self.fleets = {name: Fleet(name, self._settings, self._calendar, parts) for name, parts in by_fleet.items()}
        self._waiting = {name for name, fleet in self.fleets.items() if len(fleet.waiting)}
        self._changed: set[str] = set()
        self._whole: Changes = {}  # of fleets that have come or gone
        self._hour = int(fields.get("hour", 0))

    def process(self, messages: Iterable[Block | Progress]) -> Outcome:
        outcome = Outcome()
        for message in messages:
            if isinstance(message, Block):
                if message.fleet not in self.fleets:
                    self.adopt(message.fleet, {})
                admitted = self._sources.admit(message.partition, message.epoch, message.sent)
                self.fleets[message.fleet].waiting.add(message, superseded=not admitted)
                self._waiting.add(message.fleet)
                concerned = [message.fleet]
            else:
                self._sources.note(message)
                self._drop_empty_fleets(max(message.caught_up.values(), default=0))
                concerned = sorted(self._waiting)
            for name in concerned:
                horizon = self.fleets[name].waiting.horizon(self._sources.caught_up, self._peer_wait)
                self._release(name, horizon, outcome)
        return outcome

    def advance(self, horizon: int, outcome: Outcome) -> None:
        """Judge all candidates before an event time, for a caller who knows that no earlier one will come."""
        for name in sorted(self._waiting):
            self._release(name, horizon, outcome)

    def adopt(self, name: str, exported: Fields) -> None:
        """Start a fleet that is new here from what `Fleet.export` gave."""
        self.fleets[name] = Fleet(name, self._settings, self._calendar, exported)
        self._whole |= owned("fleet", name, exported)

    def drop(self, name: str) -> list[Alert]:
        """Forget a fleet, and return its open incidents."""
        fleet = self.fleets.pop(name)
        self._whole |= deleted(owned("fleet", name, fleet.snapshot() | fleet.take_changes()))
        self._waiting.discard(name)
        self._changed.discard(name)
        return fleet.firing()

    def firing(self) -> list[Alert]:
        return [alert for fleet in self.fleets.values() for alert in fleet.firing()]

    def snapshot(self) -> Changes:
        fields = self._sources.snapshot() | {"hour": b"%d" % self._hour}
        for name, fleet in self.fleets.items():
            fields |= owned("fleet", name, fleet.snapshot())
        return fields

    def take_changes(self) -> Changes:
        changes = self._whole | self._sources.take_changes() | {"hour": b"%d" % self._hour}
        for name in self._changed:
            changes |= owned("fleet", name, self.fleets[name].take_changes())
        self._whole = {}
        self._changed.clear()
        return changes

    def _drop_empty_fleets(self, now: int) -> None:
        if now // HOUR > self._hour:
            self._hour = now // HOUR
            for name, fleet in list(self.fleets.items()):
                empty = not (len(fleet.members) or len(fleet.waiting) or len(fleet.fleet_incident))
                if empty and fleet.waiting.last_sent < now - EMPTY_FLEET_STAYS:
                    self.drop(name)

    def _release(self, name: str, horizon: int, outcome: Outcome) -> None:
        self.fleets[name].release(horizon, outcome)
        self._changed.add(name)
        if not len(self.fleets[name].waiting):
            self._waiting.remove(name)
