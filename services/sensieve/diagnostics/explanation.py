"""All that both stages know of one sensor, as people read it."""

import math

import numpy as np
from msgspec import Struct, field

from sensieve import detectors
from sensieve.alerts.reasons import grounds
from sensieve.content.rules import CUMULATIVE
from sensieve.content.sensors import Sensors
from sensieve.context.fleet import Fleet
from sensieve.context.judge import FLAGS_KEPT
from sensieve.core.arrays import Array
from sensieve.core.times import SECOND, rfc3339

NEAREST_PEERS = 10


class Flag(Struct):
    time: str
    value: float
    lower: float  # NaN for a machine
    upper: float
    content_score: float
    score: float
    verdict: str  # confirmed, cleared or raised
    why: str


class Explanation(Struct, kw_only=True):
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
    sensor = sensors.table.rows[sensors.table.row_of[sensor_id]]
    detector = detectors.REGISTRY[sensor["detector"]]
    week = sensor["origin"] + sensor["week"].astype(float)
    explanation = Explanation(
        sensor_id=sensor_id,
        fleet=sensors.fleet_heard(sensors.table.row_of[sensor_id]),
        detector=detectors.name_in(sensor),
        readings=int(sensor["count"]),
        last_reading_at=rfc3339(sensor["time"]),
        cadence_seconds=float(sensor["cadence"]) / SECOND,
        warming_up=not sensor["warm"],
        cumulative=bool(sensor["meter"] == CUMULATIVE),
        baseline=detector.baseline(sensors.states[sensor["detector"]].rows[sensor["slot"]]),
        week=[value if seen else None for value, seen in zip(week.tolist(), sensor["visits"], strict=True)],
    )
    if machine := sensors.machines.by_name.get(sensor_id):
        health = machine.progress.health
        explanation.baseline = machine.usual()
        explanation.health = None if math.isnan(health) else health
        explanation.left_out = [
            name for name in machine.channels if machine.fitted and name not in explanation.baseline
        ]
    fleet = fleets.get(explanation.fleet)
    if fleet is not None and (row := fleet.members.row_of.get(sensor_id)) is not None:
        members = fleet.members.rows
        explanation.profile = fleet.profiles.name(members["profile"][row])
        explanation.peers, explanation.nearest_peers = len(_peers(fleet, row)), nearest_peers(fleet, row)
        explanation.open_incidents = [alert.reason for alert in fleet.incidents.open_for(row)]
        explanation.flags = latest_flags(fleet, row)
    return explanation


def _peers(fleet: Fleet, row: int) -> Array:
    profiles = fleet.members.rows["profile"]
    peers = np.flatnonzero((profiles == profiles[row]) & (profiles > 0))
    return np.asarray(peers[peers != row])


def nearest_peers(fleet: Fleet, row: int) -> list[str]:
    """By their weekly shapes."""
    peers = _peers(fleet, row)
    shapes = fleet.members.rows["shape"]
    distances = ((shapes[peers].astype(np.float32) - shapes[row]) ** 2).sum(axis=1)
    return [fleet.members.ids[peer] for peer in peers[distances.argsort()[:NEAREST_PEERS]]]


def latest_flags(fleet: Fleet, row: int) -> list[Flag]:
    """The newest first."""
    member = fleet.members.rows[row]
    flags = []
    for number in range(member["flagged"] - 1, max(member["flagged"] - FLAGS_KEPT, 0) - 1, -1):
        place = number % FLAGS_KEPT
        (value, lower, upper), (before, after) = (
            member["flag_band"][place].tolist(),
            member["flag_scores"][place].tolist(),
        )
        verdict = "cleared" if after < 1 else "confirmed" if before >= 1 else "raised"
        why = grounds(member["flag_ground"][place], *member["flag_peers"][place].tolist(), cleared=after < 1)
        why = "the channel that contributed most" if math.isnan(lower) else why
        flags.append(Flag(rfc3339(member["flag_time"][place]), value, lower, upper, before, after, verdict, why))
    return flags
