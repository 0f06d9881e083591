"""Rival accounts of the open readings: for each, which were wrong and in what way, and so what the true loads were.

Each reading splits every account by the ways in which it may be wrong, and the likeliest few are kept, in order.
At each step, call `predict`, and then either `observe` or `skip`.
"""

import math

from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import helper
from sensieve.detectors.robust import kalman, likelihood
from sensieve.detectors.robust.kalman import OFFSET, SIZE
from sensieve.detectors.robust.likelihood import LIKELIEST
from sensieve.detectors.robust.ways import ALL_RIGHT, AS_BEFORE, OPEN, RIGHT, WAYS, is_wrong, with_newest

ACCOUNTS = 12  # the most that are kept
UNLIKELY = 25.0  # in log odds; an account that is so far behind the likeliest is dropped
DISTINCT = WAYS**3  # accounts that agree on the last three verdicts forecast alike, so the likelier stands for both

_BY_ACCOUNT = [
    ("likelihoods", "f8", (ACCOUNTS,)),  # logarithms, against the likeliest
    ("ways", "i8", (ACCOUNTS,)),  # its verdicts; see ways.py
    ("runs", "i8", (ACCOUNTS,)),  # how many loads in a row it takes for wrong
    ("means", "f8", (ACCOUNTS, SIZE)),  # see kalman.py
    ("covariances", "f8", (ACCOUNTS, SIZE, SIZE)),
]
FIELDS = [
    ("accounts", "i8"),  # how many there are now
    *_BY_ACCOUNT,
]

# Room to work in, which is never stored.
WORK = [
    *_BY_ACCOUNT,  # the new accounts, while the old ones are still needed
    ("splits", "f8", (ACCOUNTS, WAYS)),  # the table of `likelihood.weigh`
    *kalman.WORK,
]


@helper
def start(sensor: Row, load: float, variance: float) -> None:
    """Begin with one account, in which every open load is about this."""
    keep_likeliest(sensor)
    sensor.likelihoods[LIKELIEST] = 0.0
    for lag in range(OPEN):
        sensor.means[LIKELIEST, lag] = load
        sensor.covariances[LIKELIEST, lag, lag] = variance


@helper
def keep_likeliest(sensor: Row) -> None:
    """Take the likeliest account's loads for the truth, and drop the other accounts."""
    sensor.accounts = 1
    sensor.ways[LIKELIEST] = ALL_RIGHT
    sensor.runs[LIKELIEST] = 0
    sensor.means[LIKELIEST, OFFSET] = 0.0
    sensor.covariances[LIKELIEST][:] = 0.0


@helper
def predict(sensor: Row, noise_variance: float, work: Row) -> None:
    """Let each account take its forecast for the newest load. `noise_variance` is that of the load's own noise."""
    for account in range(sensor.accounts):
        kalman.predict(sensor, account, noise_variance, work)


@helper
def skip(sensor: Row) -> None:
    """End a step that has no reading. What each account said of the last load goes for this one too."""
    for account in range(sensor.accounts):
        way = AS_BEFORE if sensor.runs[account] > 0 else RIGHT
        sensor.ways[account] = with_newest(sensor.ways[account], way)


@helper
def observe(sensor: Row, value: float, noise_variance: float, trusted: bool, work: Row) -> None:
    """End a step with its reading: split the accounts, and keep the likeliest. A `trusted` value can only be right."""
    splits = work.splits
    likelihood.weigh(sensor, value, splits)

    kept = 0
    best = 0.0
    while kept < ACCOUNTS:
        account, way = _likeliest_split(sensor, splits, trusted)
        log_likelihood = splits[account, way]
        if kept == 0:
            best = log_likelihood
        elif not log_likelihood > best - UNLIKELY:
            break
        splits[account, way] = -math.inf  # so that the next likeliest is found next

        ways = with_newest(sensor.ways[account], way)
        if _is_distinct(ways, work.ways[:kept]):
            work.likelihoods[kept] = log_likelihood - best
            work.ways[kept] = ways
            work.runs[kept] = sensor.runs[account] + 1 if is_wrong(way) else 0
            kalman.update(sensor, account, way, value, noise_variance, work, kept)
            kept += 1

    _replace_accounts(sensor, work, kept)


@helper
def _likeliest_split(sensor: Row, splits: Array, trusted: bool) -> tuple[int, int]:
    """Return the account and the way that are highest in the table. Of equals, the first wins."""
    last_way = RIGHT if trusted else WAYS - 1
    best_account = LIKELIEST
    best_way = RIGHT
    highest = splits[best_account, best_way]
    for account in range(sensor.accounts):
        for way in range(last_way + 1):
            if splits[account, way] > highest:
                highest = splits[account, way]
                best_account = account
                best_way = way
    return best_account, best_way


@helper
def _is_distinct(ways: int, others: Array) -> bool:
    """Return whether the last three of these verdicts differ from those of every other account."""
    for other in others:  # noqa: SIM110 - numba cannot compile a generator
        if other % DISTINCT == ways % DISTINCT:
            return False
    return True


@helper
def _replace_accounts(sensor: Row, work: Row, count: int) -> None:
    """Put the first `count` accounts of `work` in place of the sensor's."""
    sensor.accounts = count
    for account in range(count):
        sensor.likelihoods[account] = work.likelihoods[account]
        sensor.ways[account] = work.ways[account]
        sensor.runs[account] = work.runs[account]
        kalman.copy(work.means[account], work.covariances[account], sensor.means[account], sensor.covariances[account])
