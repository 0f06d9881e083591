"""The ways in which a load can be wrong, and how an account keeps its verdicts on the open readings in one number.

That number's digits in base WAYS are the verdicts, with the newest last. It is 0 if all the loads were right.

>>> ways = with_newest(with_newest(ALL_RIGHT, USUAL_RISE), RIGHT)
>>> way_at(ways, 1) == USUAL_RISE and way_at(ways, NEWEST) == RIGHT
True
"""

from sensieve.core.compiled import helper

OPEN = 6  # readings whose verdicts can still change

# Lags.
NEWEST = 0
PREVIOUS = 1
OLDEST = OPEN - 1

# The codes are stored.
RIGHT = 0
LOST_LEVEL = 1  # the load is right, and it is the account that had lost the level
ANY_AMOUNT = 2  # it is wrong by any amount
AS_BEFORE = 3  # it is wrong by as much as the last wrong one
USUAL_RISE = 4  # it is too high by this sensor's usual amount
USUAL_DROP = 5  # it is too low by its usual amount
WAYS = 6

ALL_RIGHT = 0


@helper
def is_wrong(way: int) -> bool:
    """Return whether the load as sent differs from the true one."""
    return way != RIGHT and way != LOST_LEVEL


@helper
def is_usual(way: int) -> bool:
    """Return whether the load is wrong by an amount that the sensor is known for."""
    return way in (USUAL_RISE, USUAL_DROP)


@helper
def tells_load(way: int) -> bool:
    """Return whether the true load can be worked out from one that was sent in this way."""
    return way == RIGHT or is_usual(way)


@helper
def way_at(ways: int, lag: int) -> int:
    """Return the verdict on one of the open readings."""
    for _ in range(lag):
        ways //= WAYS
    return ways % WAYS


@helper
def with_newest(ways: int, way: int) -> int:
    """Return the verdicts with one added for a new reading, and the oldest dropped."""
    return int((ways * WAYS + way) % WAYS**OPEN)
