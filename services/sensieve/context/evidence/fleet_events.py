"""Fleet-wide events: many sensors moving the same way at once.

No Gaussian has seen the like, so the movers themselves show what the event does to a sensor: multiply it,
add to it, or move it by so many of its standard deviations, whichever they agree on best.
"""

from collections.abc import Iterator

import numpy as np
from msgspec import Struct, msgpack

from sensieve.alerts.fleet_incident import FLEET_SHARE, Event
from sensieve.core.arrays import Array, join_rows
from sensieve.core.state.fields import Changes, Fields
from sensieve.core.state.packing import Packed, pack, unpack
from sensieve.protocol.moments import PEER_WINDOWS
from sensieve.protocol.news import SHIFTED
from sensieve.protocol.signals import MACHINE

FEWEST_MOVERS = 3
PROFILE_SHARE, PROFILE_MOVERS = 0.6, 5  # of one profile will do too, so that one kind of sensor can have an event
LEAST_SHARE = 0.1  # of the fleet, even then
UNANIMOUS = 0.8  # with this share moving, staying put is suspect
SLACK_DEVIATIONS = 3.0  # median absolute deviations among the movers
HANDICAPS = np.array([1.0, 1.5, 2.0])  # few movers can agree by chance, so the simpler ways of measuring are favoured
MOST_MOVERS = 2000  # the latest of them stand for all
WORST_NAMED = 3

MOVER = np.dtype(
    [("due", "i8"), ("until", "i8"), ("side", "i1"), ("profile", "i2"), ("score", "f8"), ("moves", "f8", (3,))]
)
EFFECT = np.dtype([("side", "i1"), ("unanimous", "?"), ("move", "f8"), ("slack", "f8")])  # side 0: no event


class _Stored(Struct):
    movers: Packed
    ids: list[str]


class FleetEvents:
    def __init__(self, fields: Fields) -> None:
        self._movers, self._ids = np.zeros(0, MOVER), np.zeros(0, object)  # recent ones, in order of their moments
        self._changed = False
        if "movers" in fields:
            stored = msgpack.decode(fields["movers"], type=_Stored)
            self._movers = unpack(stored.movers, MOVER)
            self._ids = np.array(stored.ids, object)

    def find(self, readings: Array, ids: Array, peers: Array, sizes: Array) -> tuple[Array, list[Event]]:
        """An EFFECT row for each reading, and the events. `sizes[p]` is the membership of profile `p`."""
        if len(moved := np.flatnonzero(readings["moved"])):
            self._note(readings.take(moved), ids[moved], peers["profile"][moved])

        effects = np.zeros(len(readings), EFFECT)
        events = []
        for side, group, affected, sensors in _stirred(readings, peers):
            due = int(readings["due"][group[0]])
            for movers, profile, share in self._scopes(due, side, affected, sensors, sizes):
                chosen = group if profile is None else group[peers["profile"][group] == profile]
                # Where sensors move both ways, each goes with its own side.
                chosen = chosen[(effects["side"][chosen] != -side) | (readings["moved"][chosen] == side)]
                model, move, deviation = _agree(self._movers["moves"][movers])
                effects["side"][chosen] = side
                effects["unanimous"][chosen] = share >= UNANIMOUS
                units = _units(readings.take(chosen))[:, model]
                effects["move"][chosen] = move * units
                effects["slack"][chosen] = SLACK_DEVIATIONS * deviation * units

                flags = chosen[(readings["score"][chosen] >= 1) & (readings["signal"][chosen] != MACHINE)]
                worst = self._ids[movers[np.argsort(-self._movers["score"][movers], kind="stable")]]
                named = list(dict.fromkeys(worst))[:WORST_NAMED]
                flag = int(flags[0]) if len(flags) else -1
                until = int(self._movers["until"][movers].max())
                lasting = bool((readings["event"][chosen] == SHIFTED).any())
                events.append(Event(flag, due, until, lasting, side, affected, sensors, move, model, named))
        self._forget_old()
        return effects, sorted(events, key=lambda event: event.due)

    def snapshot(self) -> Changes:
        return {"movers": msgpack.encode(_Stored(pack(self._movers), self._ids.tolist()))}

    def take_changes(self) -> Changes:
        if not self._changed:
            return {}
        self._changed = False
        return self.snapshot()

    def _note(self, readings: Array, ids: Array, profiles: Array) -> None:
        movers = np.zeros(len(readings), MOVER)
        movers["due"] = readings["due"]
        movers["until"] = readings["due"] + PEER_WINDOWS[readings["rung"]]
        movers["side"] = readings["moved"]
        movers["profile"] = profiles
        movers["score"] = readings["score"]
        with np.errstate(all="ignore"):
            movers["moves"] = (readings["value"] - readings["usual"])[:, None] / _units(readings)
        self._movers = join_rows([self._movers, movers])
        self._ids = np.concatenate([self._ids, ids])
        self._changed = True

    def _forget_old(self) -> None:
        if len(self._movers):
            first = int((self._movers["until"] > self._movers["due"][-1]).argmax())
            first = max(first, len(self._movers) - MOST_MOVERS)
            self._movers = self._movers[first:]
            self._ids = self._ids[first:]

    def _scopes(
        self, due: int, side: int, affected: int, sensors: int, sizes: Array
    ) -> Iterator[tuple[Array, int | None, float]]:
        """The fleet if enough of it has moved, then each such profile: its movers, its number, and their share."""
        end = int(np.searchsorted(self._movers["due"], due, side="right"))
        live = np.arange(max(0, end - MOST_MOVERS), end)
        live = live[(self._movers["until"][live] > due) & (self._movers["side"][live] == side)]
        if len(live) < FEWEST_MOVERS:
            return
        if affected >= FLEET_SHARE * sensors:
            yield live, None, affected / sensors
        profiles = self._movers["profile"][live]
        for profile in np.flatnonzero(sizes >= PROFILE_MOVERS).tolist():
            movers = live[profiles == profile]
            share = len(movers) * affected / len(live) / sizes[profile]
            if len(movers) >= PROFILE_MOVERS and share >= PROFILE_SHARE:
                yield movers, profile, share


def _units(readings: Array) -> Array:
    """For each way of measuring a move."""
    return np.column_stack([np.abs(readings["usual"]), np.ones(len(readings)), readings["scale"]])


def _stirred(readings: Array, peers: Array) -> Iterator[tuple[int, Array, int, int]]:
    """Each moment that may be an event: the side, its readings, and how many sensors of how many have moved."""
    for side, name in (1, "high"), (-1, "low"):
        stirred = np.flatnonzero(peers[name] >= np.maximum(FEWEST_MOVERS, LEAST_SHARE * peers["all"]))
        if len(stirred):
            for group in np.split(stirred, np.flatnonzero(np.diff(readings["due"][stirred])) + 1):
                widest = group[peers[name][group].argmax()]
                yield side, group, int(peers[name][widest]), int(peers["all"][widest])


def _agree(moves: Array) -> tuple[int, float, float]:
    """The way of measuring on which the movers differ least, with their median and its absolute deviation."""
    with np.errstate(all="ignore"):
        middle = np.median(moves, axis=0)
        deviation = np.median(np.abs(moves - middle), axis=0)
        model = int(np.nan_to_num(HANDICAPS * deviation / np.abs(middle), nan=np.inf).argmin())
    return model, float(middle[model]), float(deviation[model])
