"""A sensor's last week of cleansed loads, and the guides to the next load that it gives.

A step's *guides* are what is known of it beforehand, such as the load at that time yesterday. A *profile* is a fading
average of the loads at one time of the day or the week. An *edge* is a jump that the model did not foresee, whether or
not it was taken for a wrong load.
"""

import math
from typing import NamedTuple

from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import helper
from sensieve.core.times import DAY, MINUTE, WEEK
from sensieve.detectors.base import clip

SPACING = 5 * MINUTE  # a faster sensor enters only some of its readings
LEAST_SPACING = SPACING - SPACING // 16  # a reading may be a little early
CAPACITY = 2304  # entries: eight days at that spacing
NO_PLACE = -1

PROFILE_RATE = 0.3  # the share of the latest day or week in its profile
PERIODS_BACK = 4  # days or weeks that are tried where the history has a hole
WIDEST_SPAN = 3  # cadences between two entries; more is a hole

# The two periods.
BY_DAY = 0
BY_WEEK = 1
PERIODS = 2

# The places in a step's guides. The first LOAD_GUIDES are loads.
YESTERDAY = 0  # the load at this time yesterday
DAILY = 1  # the day's profile
WEEKLY = 2  # the week's profile
WEEKLY_YESTERDAY = 3  # the week's profile for this time yesterday
LOAD_GUIDES = 4
TEMPERATURE = 4
TEMPERATURE_YESTERDAY = 5
EDGES = 6  # one for each period: the edge that came a day ago, and a week ago
EDGE_RUNS = EDGES + PERIODS  # one for each period: how many times running such an edge came
GUIDES = EDGE_RUNS + PERIODS

EDGE_SIGMAS = 4.0  # a smaller jump is no edge
LARGEST_EDGE = 1e30  # it must fit a float32
LONGEST_RUN = 255  # it must fit a byte
ALIKE_FACTOR = 3  # two edges are alike if they are within this factor of each other
EDGE_ENTRIES = 100  # that the share of entries with an edge remembers

# An edge that keeps coming is a *habit*, and is expected again.
HABIT_TIMES = 2  # running
HABIT_BY_CHANCE = 3e-4  # where edges are common, it takes more times: so many that chance is this unlikely
FIRST_WEEKS = 22 * DAY  # until the sensor is this old, once is enough
HABIT_STEPS = 3  # it is expected at its own time, and less so for the two steps after

FIELDS = [
    # A ring of entries, by place.
    ("past_time", "i8", (CAPACITY,)),
    ("past_load", "f8", (CAPACITY,)),  # as the likeliest account has it
    ("past_daily", "f8", (CAPACITY,)),  # the profile that was its guide, or NaN
    ("past_weekly", "f8", (CAPACITY,)),
    ("past_heat", "f4", (CAPACITY,)),  # the temperature
    ("past_edge", "f4", (CAPACITY,)),  # 0 if it had none
    ("past_zone", "i4", (CAPACITY,)),  # the local clock's lead, in minutes
    ("past_runs", "u1", (CAPACITY, PERIODS)),  # how many days and weeks running it has had such an edge
    # Of the whole ring.
    ("entries", "i8"),  # how many there have ever been; entry n is at the place n % CAPACITY
    ("edge_place", "i8"),  # of the latest settled entry, which takes the edges until the next
    ("edge_share", "f8"),  # of the entries that have an edge
]


class _Position(NamedTuple):
    """Where a past time is in the ring."""

    before: int  # the place of the entry at or before it; NO_PLACE if the ring has nothing for that time
    after: int  # the place of the next entry
    share: float  # of the way from the one to the other


@helper
def append(sensor: Row, time: int, local: int, guides: Array) -> int:
    """Add an entry for a step that has these guides, unless it is too soon after the last.

    Return the place at which the caller must write its `past_load`, or NO_PLACE.
    """
    if sensor.entries > 0:
        newest_time = sensor.past_time[(sensor.entries - 1) % CAPACITY]
        if time - newest_time < LEAST_SPACING:
            return NO_PLACE

    place = int(sensor.entries % CAPACITY)
    sensor.entries += 1
    sensor.past_time[place] = time
    sensor.past_zone[place] = round((local - time) / MINUTE)
    sensor.past_heat[place] = guides[TEMPERATURE]
    sensor.past_edge[place] = 0.0
    sensor.past_runs[place, BY_DAY] = 0
    sensor.past_runs[place, BY_WEEK] = 0

    # A profile begins with the first load at its time, and not with what stood in for it.
    age = time - sensor.began
    sensor.past_daily[place] = guides[DAILY] if age > DAY + SPACING else math.nan
    sensor.past_weekly[place] = guides[WEEKLY] if age > WEEK + SPACING else math.nan
    return place


@helper
def look_up(sensor: Row, time: int, local: int, cadence: float, last: float, temperature: float, guides: Array) -> None:
    """Fill in the guides of a step. `last` is the load before it.

    What there is no history for stands at that load, or at the guide of the shorter period.
    """
    guides[:] = 0.0
    for guide in range(LOAD_GUIDES):
        guides[guide] = last
    guides[TEMPERATURE] = temperature
    guides[TEMPERATURE_YESTERDAY] = temperature

    yesterday = _find(sensor, time, local, DAY, cadence)
    if yesterday.before != NO_PLACE:
        load = _interpolate(sensor.past_load, yesterday)
        weekly = _interpolate(sensor.past_weekly, yesterday)
        guides[YESTERDAY] = load
        guides[DAILY] = _next_profile(_interpolate(sensor.past_daily, yesterday), load)
        guides[WEEKLY] = guides[DAILY]
        guides[WEEKLY_YESTERDAY] = load if math.isnan(weekly) else weekly
        guides[TEMPERATURE_YESTERDAY] = sensor.past_heat[yesterday.before]
        _look_up_edge(sensor, yesterday, BY_DAY, guides)

    last_week = _find(sensor, time, local, WEEK, cadence)
    if last_week.before != NO_PLACE:
        load = _interpolate(sensor.past_load, last_week)
        guides[WEEKLY] = _next_profile(_interpolate(sensor.past_weekly, last_week), load)
        _look_up_edge(sensor, last_week, BY_WEEK, guides)


@helper
def _interpolate(column: Array, position: _Position) -> float:
    """Return a column's value at a position between two entries."""
    before = column[position.before]
    after = column[position.after]
    return float(before + position.share * (after - before))


@helper
def _next_profile(profile: float, load: float) -> float:
    """Return a profile once it has learned the load that came for it. One that is still NaN becomes that load.

    >>> _next_profile(100.0, load=110.0)
    103.0
    """
    if math.isnan(profile):
        return load
    return profile + PROFILE_RATE * (load - profile)


@helper
def _look_up_edge(sensor: Row, position: _Position, period: int, guides: Array) -> None:
    """Fill in the edge of one period ago. Between two entries, that of either will do."""
    place = position.before
    if position.share != 0 and sensor.past_edge[place] == 0:
        place = position.after
    guides[EDGES + period] = sensor.past_edge[place]
    guides[EDGE_RUNS + period] = sensor.past_runs[place, period]


@helper
def _find(sensor: Row, time: int, local: int, length: int, cadence: float) -> _Position:
    """Return the position of the same local time one period of this `length` ago, or a few if there is a hole."""
    if sensor.entries == 0:
        return _Position(NO_PLACE, NO_PLACE, 0.0)

    newest = sensor.entries - 1
    for periods in range(1, PERIODS_BACK + 1):
        # The clocks may have changed since, so first see what they were at about that time.
        nearby = _last_entry_by(sensor, time - periods * length)
        lead = sensor.past_zone[nearby % CAPACITY] * MINUTE
        wanted = local - periods * length - lead

        entry = _last_entry_by(sensor, wanted)
        before = entry % CAPACITY
        after = min(entry + 1, newest) % CAPACITY
        since = wanted - sensor.past_time[before]
        span = sensor.past_time[after] - sensor.past_time[before]
        if since == 0:
            return _Position(before, after, 0.0)
        if 0 < since <= span <= WIDEST_SPAN * max(cadence, SPACING):
            return _Position(before, after, since / span)
    return _Position(NO_PLACE, NO_PLACE, 0.0)


@helper
def _last_entry_by(sensor: Row, time: int) -> int:
    """Return the number of the last entry at or before a time, by bisection. It is the oldest if all are later."""
    low = max(sensor.entries - CAPACITY, 0)
    high = sensor.entries - 1
    while low < high:
        middle = (low + high + 1) // 2
        if sensor.past_time[middle % CAPACITY] <= time:
            low = middle
        else:
            high = middle - 1
    return int(low)


@helper
def learn_edge(sensor: Row, place: int, edge: float, guides: Array) -> None:
    """Learn the edge of a settled reading, which is 0 if it had none. `place` and `guides` are the reading's.

    A reading with NO_PLACE gives its edge to the entry before it. An entry keeps the largest that it is given.
    """
    if place != NO_PLACE:
        outcome = 1.0 if sensor.past_edge[sensor.edge_place] != 0 else 0.0
        sensor.edge_share += (outcome - sensor.edge_share) / EDGE_ENTRIES
        sensor.edge_place = place

    place = sensor.edge_place
    if not abs(edge) > abs(sensor.past_edge[place]):
        return
    sensor.past_edge[place] = clip(edge, -LARGEST_EDGE, LARGEST_EDGE)
    for period in range(PERIODS):
        is_alike = 1 / ALIKE_FACTOR < guides[EDGES + period] / edge < ALIKE_FACTOR
        if is_alike:
            sensor.past_runs[place, period] = min(guides[EDGE_RUNS + period] + 1, LONGEST_RUN)
        else:
            sensor.past_runs[place, period] = 1


@helper
def habit(sensor: Row, age: int) -> float:
    """Return the size of an edge that keeps coming at the newest step's time or just before, or else 0.

    Such an edge must be let through to be learned. `age` is the sensor's.
    """
    if age < FIRST_WEEKS:
        times_needed = 1.0
    else:
        chance = max(sensor.edge_share / 2, 1e-9)  # of an edge in one given direction
        times_needed = max(HABIT_TIMES, math.log(HABIT_BY_CHANCE) / math.log(chance))

    size = 0.0
    for lag in range(HABIT_STEPS):
        for period in range(PERIODS):
            if sensor.guides[lag, EDGE_RUNS + period] >= times_needed:
                size = max(size, abs(sensor.guides[lag, EDGES + period]) / (1 + lag))
    return size


@helper
def rescale(sensor: Row, factor: float, shift: float) -> None:
    """Change the history as if every load had been `factor * load + shift`."""
    for place in range(min(sensor.entries, CAPACITY)):
        sensor.past_load[place] = factor * sensor.past_load[place] + shift
        sensor.past_daily[place] = factor * sensor.past_daily[place] + shift
        sensor.past_weekly[place] = factor * sensor.past_weekly[place] + shift
