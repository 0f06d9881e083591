"""Profiles as people read them."""

import numpy as np
from msgspec import Struct

from sensieve.context.fleet import Fleet
from sensieve.context.profiles import clustering
from sensieve.core.times import rfc3339
from sensieve.protocol.candidates import SHAPE_STEP


class Description(Struct):
    fleet: str
    profile: str
    refreshed_at: str | None
    attributes: dict[str, str]  # those that most members share
    covariates: list[str]
    week: list[float]  # the members' mean shape in standard deviations, hourly from Monday 00:00
    members: list[str]


def describe(name: str, fleet: Fleet) -> list[Description]:
    members = fleet.members
    profiles = fleet.profiles
    descriptions = []
    for index, profile in enumerate(profiles.names):
        if rows := np.flatnonzero(members.rows["profile"] == index + 1).tolist():
            shared = clustering.shared([profiles.attributes(row) for row in rows])
            week = (members.rows["shape"][rows].mean(axis=0) * SHAPE_STEP).round(2).tolist()
            refreshed = None if profiles.refreshed is None else rfc3339(profiles.refreshed)
            ids = sorted(members.ids[row] for row in rows)
            descriptions.append(Description(name, profile, refreshed, shared, fleet.covariates.names, week, ids))
    return sorted(descriptions, key=lambda description: -len(description.members))
