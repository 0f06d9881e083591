"""Profiles as people read them."""

import numpy as np
from msgspec import Struct

from sensieve.context.fleet import Fleet
from sensieve.context.profiles import clustering
from sensieve.core.times import rfc3339
from sensieve.protocol.candidates import SHAPE_STEP


class Description(Struct):
    """What `sensieve profiles --json` prints for one profile."""

    fleet: str
    profile: str
    refreshed_at: str | None
    attributes: dict[str, str]  # those that most members share
    covariates: list[str]
    week: list[float]  # the members' mean shape in standard deviations, hourly from Monday 00:00
    members: list[str]


def describe(name: str, fleet: Fleet) -> list[Description]:
    """Describe the fleet's profiles that have members, the largest first."""
    members = fleet.members
    profiles = fleet.profiles
    descriptions = []
    for number, profile in enumerate(profiles.names, start=1):
        rows = np.flatnonzero(members.rows["profile"] == number).tolist()
        if not rows:
            continue
        description = Description(
            fleet=name,
            profile=profile,
            refreshed_at=None if profiles.refreshed is None else rfc3339(profiles.refreshed),
            attributes=clustering.common_attributes([profiles.attributes(row) for row in rows]),
            covariates=fleet.covariates.names,
            week=(members.rows["shape"][rows].mean(axis=0) * SHAPE_STEP).round(2).tolist(),
            members=sorted(members.ids[row] for row in rows),
        )
        descriptions.append(description)
    return sorted(descriptions, key=lambda description: -len(description.members))
