"""The context stage of one partition: blocks of candidates in, verdicts and alerts out."""

from collections import defaultdict
from collections.abc import Iterable

from msgspec import msgpack

from sensieve.candidates import Block, Progress
from sensieve.config import Config
from sensieve.context.fleet import Fleet, Outcome
from sensieve.formats.calendars import Calendar
from sensieve.state import Changes, Fields
from sensieve.times import parse_duration


class ContextStage:
    """Pure: the same records give the same alerts, however they are cut into batches.

    Even the wall-clock times that end a wait for peers come from the records.
    """

    def __init__(self, config: Config, fields: Fields | None = None) -> None:
        fields = fields or {}
        self._settings = config.settings.context
        self._calendar = Calendar(config.settings)
        self._peer_wait = parse_duration(self._settings.peer_wait)
        self._caught_up = msgpack.decode(fields.get("caught_up", msgpack.encode({})), type=dict[int, int])
        by_fleet: dict[str, dict[str, bytes]] = defaultdict(dict)
        for name, data in fields.items():
            if name.startswith("fleet/"):
                fleet, _, part = name.removeprefix("fleet/").rpartition("/")
                by_fleet[fleet][part] = data
        self.fleets = {name: Fleet(name, self._settings, self._calendar, parts) for name, parts in by_fleet.items()}
        self._waiting = {name for name, fleet in self.fleets.items() if len(fleet.waiting)}
        self._changed: set[str] = set()
        self._adopted: Changes = {}

    def process(self, messages: Iterable[Block | Progress]) -> Outcome:
        outcome = Outcome()
        for message in messages:
            if isinstance(message, Block):
                if message.fleet not in self.fleets:
                    self.adopt(message.fleet, {})
                self.fleets[message.fleet].waiting.add(message)
                self._waiting.add(message.fleet)
                concerned = [message.fleet]
            else:
                self._caught_up |= message.caught_up
                concerned = sorted(self._waiting)
            for name in concerned:
                self._release(name, self.fleets[name].waiting.horizon(self._caught_up, self._peer_wait), outcome)
        return outcome

    def advance(self, horizon: int, outcome: Outcome) -> None:
        """Judge all candidates before an event time, for a caller who knows that no earlier one will come."""
        for name in sorted(self._waiting):
            self._release(name, horizon, outcome)

    def adopt(self, name: str, exported: Fields) -> None:
        """Start a fleet that is new here from what `Fleet.export` gave."""
        self.fleets[name] = Fleet(name, self._settings, self._calendar, exported)
        self._adopted |= {f"fleet/{name}/{part}": data for part, data in exported.items()}

    def changes(self) -> Changes:
        changes, self._adopted = self._adopted, {}
        changes["caught_up"] = msgpack.encode(self._caught_up)
        for name in self._changed:
            changes |= {f"fleet/{name}/{part}": data for part, data in self.fleets[name].changes().items()}
        self._changed.clear()
        return changes

    def _release(self, name: str, horizon: int, outcome: Outcome) -> None:
        self.fleets[name].release(horizon, outcome)
        self._changed.add(name)
        if not len(self.fleets[name].waiting):
            self._waiting.remove(name)
