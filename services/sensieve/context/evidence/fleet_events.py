"""Fleet-wide events: many sensors moving the same way at once.

No Gaussian has seen the like, so the *movers*, the readings that have moved, themselves show what the event does to a
sensor: multiply it, add to it, or move it by so many of its standard deviations. Of these three *measures*, the one on
which they agree best is taken. A *side* is 1 for up and -1 for down.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from msgspec import msgpack

from sensieve.alerts.fleet_incident import FLEET_SHARE, MEASURES, Event
from sensieve.core.arrays import Array, join_rows
from sensieve.core.state.fields import Changes, Fields, StoredStruct
from sensieve.core.state.packing import Packed, pack, unpack
from sensieve.protocol.moments import PEER_WINDOWS
from sensieve.protocol.news import SHIFTED
from sensieve.protocol.signals import MACHINE

FEWEST_MOVERS = 3

# An event takes FLEET_SHARE of the fleet. Most of one profile will do too, so that one kind of sensor can have one.
PROFILE_SHARE = 0.6
PROFILE_MOVERS = 5  # at least
LEAST_SHARE = 0.1  # of the fleet, even then

UNANIMOUS = 0.8  # with this share moving, staying put is suspect
SLACK_DEVIATIONS = 3.0  # median absolute deviations among the movers
HANDICAPS = np.array([1.0, 1.5, 2.0])  # by measure; few movers can agree by chance, so the simpler ones are favoured
MOST_MOVERS = 2000  # the latest of them stand for all
WORST_NAMED = 3

MOVER = np.dtype(
    [
        ("due", "i8"),
        ("until", "i8"),  # when it is no longer its sensor's latest reading
        ("side", "i1"),
        ("profile", "i2"),  # as in a member's field of that name
        ("score", "f8"),
        ("moves", "f8", (MEASURES,)),  # how far it is from its usual value, by each measure
    ]
)

# What an event does to one candidate.
EFFECT = np.dtype(
    [
        ("side", "i1"),  # 0 if there is no event
        ("unanimous", "?"),
        ("move", "f8"),  # how far it would have moved with the others, in its sensor's unit
        ("slack", "f8"),  # how much wider its band is, since the movers differ
    ]
)


class _Stored(StoredStruct):
    movers: Packed
    ids: list[str]


class _Moment(NamedTuple):
    """A moment in which so many sensors have moved to one side that it may be an event."""

    due: int
    side: int
    indices: Array  # of its readings
    affected: int  # sensors that have moved to that side
    sensors: int  # that have reported


class _Scope(NamedTuple):
    """The whole fleet or one profile, of which enough has moved to make an event."""

    profile: int | None  # None for the fleet
    movers: Array  # indices into the recent movers
    share: float  # of its sensors that have moved


class _Estimate(NamedTuple):
    """What an event does to a sensor."""

    measure: int
    move: float  # the movers' median, by that measure
    deviation: float  # their median absolute deviation from it


class FleetEvents:
    """The recent movers of one fleet, from which it finds events."""

    def __init__(self, fields: Fields) -> None:
        self._movers = np.zeros(0, MOVER)  # in order of their moments
        self._ids = np.zeros(0, object)  # of their sensors
        self._changed = False
        if "movers" in fields:
            stored = msgpack.decode(fields["movers"], type=_Stored)
            self._movers = unpack(stored.movers, MOVER)
            self._ids = np.array(stored.ids, object)

    def find(self, readings: Array, ids: Array, situations: Array, profile_sizes: Array) -> tuple[Array, list[Event]]:
        """Return an EFFECT row for each reading, and the events in order of their moments.

        Of `situations` it reads the peers and the profile. `profile_sizes` is `Profiles.sizes`.
        """
        profiles = situations["profile"]
        moved = np.flatnonzero(readings["moved"])
        if len(moved):
            self._add_movers(readings.take(moved), ids[moved], profiles[moved])

        effects = np.zeros(len(readings), EFFECT)
        events = []
        for moment in _possible_events(readings, situations):
            for scope in self._scopes(moment, profile_sizes):
                chosen = moment.indices
                if scope.profile is not None:
                    chosen = chosen[profiles[chosen] == scope.profile]
                # Where sensors move both ways, each goes with its own side.
                is_free = effects["side"][chosen] != -moment.side
                chosen = chosen[is_free | (readings["moved"][chosen] == moment.side)]

                estimate = _estimate(self._movers["moves"][scope.movers])
                units = _units(readings.take(chosen))[:, estimate.measure]
                effects["side"][chosen] = moment.side
                effects["unanimous"][chosen] = scope.share >= UNANIMOUS
                effects["move"][chosen] = estimate.move * units
                effects["slack"][chosen] = SLACK_DEVIATIONS * estimate.deviation * units
                events.append(self._event(moment, scope, estimate, readings, chosen))

        self._forget_old_movers()
        return effects, sorted(events, key=lambda event: event.due)

    def snapshot(self) -> Changes:
        stored = _Stored(pack(self._movers), self._ids.tolist())
        return {"movers": msgpack.encode(stored)}

    def take_changes(self) -> Changes:
        if not self._changed:
            return {}
        self._changed = False
        return self.snapshot()

    def _add_movers(self, readings: Array, ids: Array, profiles: Array) -> None:
        movers = np.zeros(len(readings), MOVER)
        movers["due"] = readings["due"]
        movers["until"] = readings["due"] + PEER_WINDOWS[readings["rung"]]
        movers["side"] = readings["moved"]
        movers["profile"] = profiles
        movers["score"] = readings["score"]
        with np.errstate(all="ignore"):
            departures = readings["value"] - readings["usual"]
            movers["moves"] = departures[:, None] / _units(readings)
        self._movers = join_rows([self._movers, movers])
        self._ids = np.concatenate([self._ids, ids])
        self._changed = True

    def _forget_old_movers(self) -> None:
        if not len(self._movers):
            return
        now = self._movers["due"][-1]
        is_current = self._movers["until"] > now
        first = max(int(is_current.argmax()), len(self._movers) - MOST_MOVERS)
        self._movers = self._movers[first:]
        self._ids = self._ids[first:]

    def _scopes(self, moment: _Moment, profile_sizes: Array) -> Iterator[_Scope]:
        """Yield the fleet if enough of it has moved in this moment, and then each such profile."""
        end = int(np.searchsorted(self._movers["due"], moment.due, side="right"))
        recent = np.arange(max(0, end - MOST_MOVERS), end)
        is_current = self._movers["until"][recent] > moment.due
        movers = recent[is_current & (self._movers["side"][recent] == moment.side)]
        if len(movers) < FEWEST_MOVERS:
            return

        if moment.affected >= FLEET_SHARE * moment.sensors:
            yield _Scope(None, movers, moment.affected / moment.sensors)

        profiles = self._movers["profile"][movers]
        for profile in np.flatnonzero(profile_sizes >= PROFILE_MOVERS).tolist():
            own_movers = movers[profiles == profile]
            affected = len(own_movers) * moment.affected / len(movers)  # since not every mover is kept
            share = affected / profile_sizes[profile]
            if len(own_movers) >= PROFILE_MOVERS and share >= PROFILE_SHARE:
                yield _Scope(profile, own_movers, share)

    def _event(self, moment: _Moment, scope: _Scope, estimate: _Estimate, readings: Array, chosen: Array) -> Event:
        """Return what the fleet's incident needs to know. `chosen` are the readings that the event bears on."""
        is_flag = (readings["score"][chosen] >= 1) & (readings["signal"][chosen] != MACHINE)
        flags = chosen[is_flag]
        worst_first = scope.movers[np.argsort(-self._movers["score"][scope.movers], kind="stable")]
        worst_ids = list(dict.fromkeys(self._ids[worst_first]))
        return Event(
            first_flag=int(flags[0]) if len(flags) else None,
            due=moment.due,
            until=int(self._movers["until"][scope.movers].max()),
            lasting=bool((readings["event"][chosen] == SHIFTED).any()),
            side=moment.side,
            affected=moment.affected,
            sensors=moment.sensors,
            move=estimate.move,
            measure=estimate.measure,
            worst=worst_ids[:WORST_NAMED],
        )


def _units(readings: Array) -> Array:
    """Return for each reading what a move of 1 is in its sensor's unit: by RATIO, by AMOUNT and by SIGMAS."""
    return np.column_stack([np.abs(readings["usual"]), np.ones(len(readings)), readings["scale"]])


def _possible_events(readings: Array, peers: Array) -> Iterator[_Moment]:
    """Yield each moment in which enough sensors have moved up, and then each in which enough have moved down."""
    needed = np.maximum(FEWEST_MOVERS, LEAST_SHARE * peers["all"])
    for side, affected in (1, peers["high"]), (-1, peers["low"]):
        indices = np.flatnonzero(affected >= needed)
        if not len(indices):
            continue
        moment_starts = np.flatnonzero(np.diff(readings["due"][indices])) + 1
        for group in np.split(indices, moment_starts):
            most = group[affected[group].argmax()]  # the reading whose window shows the most movers
            due = int(readings["due"][most])
            yield _Moment(due, side, group, affected=int(affected[most]), sensors=int(peers["all"][most]))


def _estimate(moves: Array) -> _Estimate:
    """Return the typical move, by the measure on which the movers differ least.

    These three sensors have each risen by a half, which is a different amount for each:

    >>> _estimate(np.array([[0.5, 5.0, 4.0], [0.5, 50.0, 6.0], [0.5, 20.0, 9.0]]))
    _Estimate(measure=0, move=0.5, deviation=0.0)
    """
    with np.errstate(all="ignore"):
        medians = np.median(moves, axis=0)
        deviations = np.median(np.abs(moves - medians), axis=0)
        disagreement = np.nan_to_num(HANDICAPS * deviations / np.abs(medians), nan=np.inf)
    measure = int(disagreement.argmin())
    return _Estimate(measure, float(medians[measure]), float(deviations[measure]))
