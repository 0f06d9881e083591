"""A sensor's last week of cleansed loads, and the guides to the next one that it gives."""

import math

from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import helper
from sensieve.core.times import DAY, MINUTE, WEEK

SPACING = 5 * MINUTE  # a faster sensor enters only some of its readings
CAPACITY = 2304  # eight days of those
PROFILE_RATE = 0.3  # the share of the latest day or week in its profile
PERIODS_BACK = 4  # that are tried where the history has a hole

# What is known of a moment beforehand: yesterday's load, the profiles of the day and the week, and yesterday's of
# the week; today's and yesterday's temperature; and the edges that came a day and a week ago, and how often running.
YESTERDAY, DAILY, WEEKLY, WEEKLY_YESTERDAY, HEAT, HEAT_YESTERDAY, DAY_EDGE, WEEK_EDGE, DAYS, WEEKS = range(GUIDES := 10)
LOAD_GUIDES = 4

EDGE_SIGMAS = 4.0
HABIT_TIMES = 2  # an edge that came so often running is expected again; once is enough in the first weeks
HABIT_BY_CHANCE = 3e-4  # where edges are common, it takes more times
EDGE_ENTRIES = 100
FIRST_WEEKS = 22 * DAY

FIELDS = [
    ("past_time", "i8", (CAPACITY,)),
    *((f"past_{name}", "f8", (CAPACITY,)) for name in ["load", "daily", "weekly"]),
    *((f"past_{name}", "f4", (CAPACITY,)) for name in ["heat", "edge"]),
    ("past_zone", "i4", (CAPACITY,)),  # the local clock's lead, in minutes
    ("past_runs", "u1", (CAPACITY, 2)),  # how many days and weeks running it has had such an edge
    ("entries", "i8"),
    ("edge_place", "i8"),
    ("edge_share", "f8"),  # of the entries
]


@helper
def append(sensor: Row, time: int, local: int, guide: Array) -> int:
    """The new entry's place, at which its load is to be written; -1 if it is too soon for one."""
    if sensor.entries and time - sensor.past_time[(sensor.entries - 1) % CAPACITY] < SPACING - SPACING // 16:
        return -1
    place = int(sensor.entries % CAPACITY)
    sensor.entries += 1
    sensor.past_time[place] = time
    sensor.past_zone[place] = round((local - time) / MINUTE)
    sensor.past_heat[place] = guide[HEAT]
    sensor.past_edge[place] = 0.0
    sensor.past_runs[place, 0] = sensor.past_runs[place, 1] = 0
    # A profile begins with the first load at its time, and not with what stood in for it.
    age = time - sensor.began
    sensor.past_daily[place] = guide[DAILY] if age > DAY + SPACING else math.nan
    sensor.past_weekly[place] = guide[WEEKLY] if age > WEEK + SPACING else math.nan
    return place


@helper
def look_up(sensor: Row, time: int, local: int, cadence: float, last: float, heat: float, guide: Array) -> None:
    """What there is no history for stands at the last load, or at the guide of the shorter period."""
    guide[:] = 0.0
    guide[YESTERDAY] = guide[DAILY] = guide[WEEKLY] = guide[WEEKLY_YESTERDAY] = last
    guide[HEAT] = guide[HEAT_YESTERDAY] = heat
    for kind, period in enumerate((DAY, WEEK)):
        before, after, share = _find(sensor, time, local, period, cadence)
        if before < 0:
            continue
        load = sensor.past_load[before] + share * (sensor.past_load[after] - sensor.past_load[before])
        column = sensor.past_weekly if kind else sensor.past_daily
        profile = column[before] + share * (column[after] - column[before])
        guide[WEEKLY] = load if math.isnan(profile) else profile + PROFILE_RATE * (load - profile)
        if not kind:
            guide[YESTERDAY], guide[DAILY], guide[HEAT_YESTERDAY] = load, guide[WEEKLY], sensor.past_heat[before]
            weekly = sensor.past_weekly[before] + share * (sensor.past_weekly[after] - sensor.past_weekly[before])
            guide[WEEKLY_YESTERDAY] = load if math.isnan(weekly) else weekly
        edged = before if sensor.past_edge[before] or share == 0 else after
        guide[DAY_EDGE + kind] = sensor.past_edge[edged]
        guide[DAYS + kind] = sensor.past_runs[edged, kind]


@helper
def _find(sensor: Row, time: int, local: int, period: int, cadence: float) -> tuple[int, int, float]:
    """The entries around the same local time a period ago, and where between them it is; -1 if there are none."""
    oldest = max(sensor.entries - CAPACITY, 0)
    newest = sensor.entries - 1
    for back in range(1, PERIODS_BACK + 1 if sensor.entries else 0):
        wanted = time - back * period
        for attempt in range(2):  # the second allows for a change of the clocks
            low = oldest
            high = newest
            while low < high:
                middle = (low + high + 1) // 2
                low, high = (middle, high) if sensor.past_time[middle % CAPACITY] <= wanted else (low, middle - 1)
            if attempt == 0:
                wanted = local - back * period - sensor.past_zone[low % CAPACITY] * MINUTE
        before = low % CAPACITY
        after = min(low + 1, newest) % CAPACITY
        since = wanted - sensor.past_time[before]
        span = sensor.past_time[after] - sensor.past_time[before]
        if since == 0 or (0 < since <= span <= 3 * max(cadence, SPACING)):
            return before, after, since / span if since else 0.0
    return -1, -1, 0.0


@helper
def note_edge(sensor: Row, place: int, edge: float, guide: Array) -> None:
    """An edge is a jump that the model did not foresee, whether or not it was taken for a wrong load."""
    if place >= 0:
        sensor.edge_share += ((sensor.past_edge[sensor.edge_place] != 0) - sensor.edge_share) / EDGE_ENTRIES
        sensor.edge_place = place
    place = sensor.edge_place
    if abs(edge) > abs(sensor.past_edge[place]):
        sensor.past_edge[place] = min(max(edge, -1e30), 1e30)
        for kind in range(2):
            alike = 1 / 3 < guide[DAY_EDGE + kind] / edge < 3
            sensor.past_runs[place, kind] = min(guide[DAYS + kind] + 1, 255) if alike else 1


@helper
def habit(sensor: Row, guides: Array, age: int) -> float:
    """The size of an edge that keeps coming at this time or just before. It must be let through to be learned."""
    size = 0.0
    times = max(HABIT_TIMES, math.log(HABIT_BY_CHANCE) / math.log(max(sensor.edge_share / 2, 1e-9)))
    for lag in range(3):
        for kind in range(2):
            if guides[lag, DAYS + kind] >= (1 if age < FIRST_WEEKS else times):
                size = max(size, abs(guides[lag, DAY_EDGE + kind]) / (1 + lag))
    return size


@helper
def move(sensor: Row, factor: float, shift: float) -> None:
    for place in range(min(sensor.entries, CAPACITY)):
        sensor.past_load[place] = factor * sensor.past_load[place] + shift
        sensor.past_daily[place] = factor * sensor.past_daily[place] + shift
        sensor.past_weekly[place] = factor * sensor.past_weekly[place] + shift
