"""All that both stages know of one sensor, as people read it."""

import math

import numpy as np
from msgspec import Struct, field

from sensieve import detectors
from sensieve.alerts.reasons import grounds_text
from sensieve.content.machines.machine import Machine
from sensieve.content.rules import CUMULATIVE
from sensieve.content.sensors import Sensors
from sensieve.context.fleet import Fleet
from sensieve.context.judge import FLAGS_KEPT
from sensieve.context.profiles.fleet_profiles import NO_PROFILE
from sensieve.core.arrays import Array, Row
from sensieve.core.times import SECOND, rfc3339

NEAREST_PEERS = 10


class Flag(Struct):
    """A reading that scored 1 or more in either stage."""

    time: str
    value: float
    lower: float  # NaN for a machine
    upper: float
    content_score: float
    score: float
    verdict: str  # confirmed, cleared or raised
    why: str


class Explanation(Struct, kw_only=True):
    """What `sensieve explain --json` prints."""

    sensor_id: str
    fleet: str
    detector: str
    readings: int
    last_reading_at: str
    cadence_seconds: float
    warming_up: bool
    cumulative: bool
    baseline: dict[str, float]  # in the detector's own terms
    week: list[float | None]  # its usual values, hourly from Monday 00:00
    health: float | None = None  # of a machine, whose baseline is its channels' usual values
    left_out: list[str] = field(default_factory=list)  # its channels that its model does not judge
    profile: str | None = None
    peers: int = 0  # the other members of its profile
    nearest_peers: list[str] = field(default_factory=list)
    open_incidents: list[str] = field(default_factory=list)
    flags: list[Flag] = field(default_factory=list)


def explain(sensor_id: str, sensors: Sensors, fleets: dict[str, Fleet]) -> Explanation:
    """Describe one of `sensors`. Its fleet may be missing from `fleets`, or may not know it yet."""
    row = sensors.table.row_of[sensor_id]
    sensor = sensors.table.rows[row]
    week = sensor["origin"] + sensor["week"].astype(float)
    explanation = Explanation(
        sensor_id=sensor_id,
        fleet=sensors.fleet_heard(row),
        detector=detectors.name_in(sensor),
        readings=int(sensor["count"]),
        last_reading_at=rfc3339(sensor["time"]),
        cadence_seconds=float(sensor["cadence"]) / SECOND,
        warming_up=not sensor["warm"],
        cumulative=bool(sensor["meter"] == CUMULATIVE),
        baseline=detectors.REGISTRY[sensor["detector"]].baseline(sensors.states.of_sensor(row)),
        week=[value if visits else None for value, visits in zip(week.tolist(), sensor["visits"], strict=True)],
    )
    if machine := sensors.machines.by_name.get(sensor_id):
        _add_machine(explanation, machine)
    fleet = fleets.get(explanation.fleet)
    if fleet is not None and sensor_id in fleet.members.row_of:
        _add_context(explanation, fleet, fleet.members.row_of[sensor_id])
    return explanation


def nearest_peers(fleet: Fleet, row: int) -> list[str]:
    """Return the members of a sensor's profile whose usual weeks are most like its own."""
    peers = _peers(fleet, row)
    shapes = fleet.members.rows["shape"]
    distances = ((shapes[peers].astype(np.float32) - shapes[row]) ** 2).sum(axis=1)
    return [fleet.members.ids[peer] for peer in peers[distances.argsort()[:NEAREST_PEERS]]]


def latest_flags(fleet: Fleet, row: int) -> list[Flag]:
    """Return a sensor's last few flags, the newest first."""
    member = fleet.members.rows[row]
    kept = range(member["flagged"])[-FLAGS_KEPT:]
    return [_flag(member, number % FLAGS_KEPT) for number in reversed(kept)]


def _add_machine(explanation: Explanation, machine: Machine) -> None:
    explanation.baseline = machine.usual()
    if not math.isnan(machine.progress.health):
        explanation.health = machine.progress.health
    if machine.fitted:
        explanation.left_out = [name for name in machine.channels if name not in explanation.baseline]


def _add_context(explanation: Explanation, fleet: Fleet, row: int) -> None:
    explanation.profile = fleet.profiles.name(fleet.members.rows["profile"][row])
    explanation.peers = len(_peers(fleet, row))
    explanation.nearest_peers = nearest_peers(fleet, row)
    explanation.open_incidents = [alert.reason for alert in fleet.incidents.open_for(row)]
    explanation.flags = latest_flags(fleet, row)


def _peers(fleet: Fleet, row: int) -> Array:
    """Return the rows of the other members of a sensor's profile."""
    profiles = fleet.members.rows["profile"]
    members = np.flatnonzero((profiles == profiles[row]) & (profiles != NO_PROFILE))
    return np.asarray(members[members != row])


def _flag(member: Row, place: int) -> Flag:
    value, lower, upper = member["flag_band"][place].tolist()
    content_score, score = member["flag_scores"][place].tolist()
    if score < 1:
        verdict = "cleared"
    elif content_score >= 1:
        verdict = "confirmed"
    else:
        verdict = "raised"

    if math.isnan(lower):
        why = "the channel that contributed most"
    else:
        peers, high, low = member["flag_peers"][place].tolist()
        why = grounds_text(member["flag_ground"][place], peers, high, low, cleared=score < 1)
    return Flag(rfc3339(member["flag_time"][place]), value, lower, upper, content_score, score, verdict, why)
