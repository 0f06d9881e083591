"""Rival accounts of the open readings: for each, which were wrong and in what way, and so what the true loads were.

Given its verdicts, an account is a Kalman filter over the true loads and the latest error of the meter. Each reading
splits every account by the ways in which it may be wrong, and the likeliest few are kept, in order.
"""

import math

from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import helper
from sensieve.detectors.robust import corruption, model
from sensieve.detectors.robust.corruption import ANY, AS_BEFORE, ASTRAY, CLEAN, USUAL_RISE, WAYS
from sensieve.detectors.robust.model import LAGS, OPEN

ACCOUNTS = 12
OFFSET = OPEN  # after the loads: by how much the last one was wrong
SIZE = OPEN + 1
DISTINCT = WAYS**3  # accounts that agree on the last three verdicts forecast alike, so the likelier stands for both
UNLIKELY = 25.0  # in log odds, against the likeliest

# Of Student's t for a forecast's error, by Geary's ratio of the sensor's errors, which is 0.798 for Gaussian ones.
LEAST_FREEDOM = 6.0
MOST_FREEDOM = 30.0
HEAVY_RATIO = 0.765
LIGHT_RATIO = 0.79
MORE_FREEDOM = 12.0  # times the share of wrong loads: among many of those, a large error is less readily believed
PEAK = 0.385  # of its density, near enough for all of those
ANY_SIGMAS = 15.0  # the scale of Cauchy's distribution, for a load that is wrong by any amount
DRIFT = 0.1  # of a lasting offset in each step, in standard deviations
PROPORTIONAL = 0.75
FARTHEST_SIGMAS = 40

FIELDS = [
    ("accounts", "i8"),
    ("likelihoods", "f8", (ACCOUNTS,)),  # logarithms, against the likeliest
    ("ways", "i8", (ACCOUNTS,)),  # digits in base WAYS, the newest last
    ("runs", "i8", (ACCOUNTS,)),  # of wrong loads
    ("means", "f8", (ACCOUNTS, SIZE)),
    ("covariances", "f8", (ACCOUNTS, SIZE, SIZE)),
]
WORK = [*FIELDS[1:], ("split", "f8", (ACCOUNTS, WAYS)), ("gain", "f8", (SIZE,))]


@helper
def start(sensor: Row, load: float, variance: float) -> None:
    keep_likeliest(sensor)
    sensor.likelihoods[0] = 0.0
    for lag in range(OPEN):
        sensor.means[0, lag] = load
        sensor.covariances[0, lag, lag] = variance


@helper
def keep_likeliest(sensor: Row) -> None:
    """As the truth."""
    sensor.accounts = 1
    sensor.ways[0] = CLEAN
    sensor.runs[0] = 0
    sensor.means[0, OFFSET] = 0.0
    sensor.covariances[0][:] = 0.0


@helper
def predict(sensor: Row, work: Row, variance: float) -> None:
    """Each account takes its forecast for the newest load."""
    for account in range(sensor.accounts):
        means = sensor.means[account]
        covariances = sensor.covariances[account]
        gain = work.gain
        forecast = model.forecast(sensor, work, means)
        own = 0.0
        for row in range(SIZE):
            gain[row] = 0.0
            for lag in range(LAGS):
                gain[row] += work.carry[lag] * covariances[lag, row]
        for lag in range(LAGS):
            own += work.carry[lag] * gain[lag]
        kept = min((2 * sensor.swing) ** 2 / own, 1.0) if own > 0 else 0.0  # an unstable regression's would explode
        for row in range(OFFSET, 0, -1):
            earlier = row - (row < OFFSET)
            means[row] = means[earlier]
            for column in range(OFFSET, 0, -1):
                covariances[row, column] = covariances[earlier, column - (column < OFFSET)]
        for row in range(1, SIZE):
            covariances[0, row] = covariances[row, 0] = gain[row - (row < OFFSET)] * math.sqrt(kept)
        means[0] = forecast
        covariances[0, 0] = kept * max(own, 0.0) + variance
        # An offset may be a share of the load, or not.
        change = means[OFFSET] * (corruption.unit(sensor, forecast) / corruption.unit(sensor, means[1]) - 1)
        means[OFFSET] += PROPORTIONAL * change
        covariances[OFFSET, OFFSET] += (change / 2) ** 2
        if not sensor.ways[account]:  # nothing is wrong, so there is no offset to carry on
            means[OFFSET] = covariances[OFFSET, :] = covariances[:, OFFSET] = 0.0


@helper
def skip(sensor: Row) -> None:
    """There is no reading. What was said of the last one holds."""
    for account in range(sensor.accounts):
        sensor.ways[account] = (sensor.ways[account] * WAYS + AS_BEFORE * (sensor.runs[account] > 0)) % WAYS**OPEN


@helper
def _offset(sensor: Row, account: int, way: int) -> tuple[float, float, float]:
    """If the load is wrong in this way: the offset's mean, its variance, and its covariance with the true load."""
    covariances = sensor.covariances[account]
    if way == AS_BEFORE:
        drift = (DRIFT * DRIFT) * covariances[0, 0]
        return sensor.means[account, OFFSET], covariances[OFFSET, OFFSET] + drift, covariances[0, OFFSET]
    if way < USUAL_RISE:
        return 0.0, 0.0, 0.0
    unit = corruption.unit(sensor, sensor.means[account, 0])
    side = way - USUAL_RISE
    return sensor.usual_size[side] * unit, (sensor.usual_scatter[side] * unit) ** 2, 0.0


@helper
def _freedom(sensor: Row) -> float:
    lightness = (sensor.bulk[0] / math.sqrt(sensor.bulk[1]) - HEAVY_RATIO) / (LIGHT_RATIO - HEAVY_RATIO)
    own = LEAST_FREEDOM * (MOST_FREEDOM / LEAST_FREEDOM) ** min(lightness, 1.0) if lightness > 0 else LEAST_FREEDOM
    return float(own + MORE_FREEDOM * corruption.share(sensor))


@helper
def _split(sensor: Row, value: float, split: Array) -> None:
    """The log likelihood of each account and way."""
    scale = ANY_SIGMAS * math.sqrt(sensor.covariances[0, 0, 0])
    freedom = _freedom(sensor)
    for account in range(sensor.accounts):
        error = value - sensor.means[account, 0]
        own = sensor.covariances[account, 0, 0]
        for way in range(WAYS):
            chance = corruption.chance(sensor, way, sensor.ways[account])
            if chance <= 0:
                split[account, way] = -math.inf
            elif way in (ANY, ASTRAY):
                split[account, way] = math.log(chance / (math.pi * scale)) - math.log1p((error / scale) ** 2)
            else:
                mean, variance, shared = _offset(sensor, account, way)
                total = max(own + variance + 2 * shared, 1e-6 * own)
                tail = math.log1p((error - mean) ** 2 / (total * freedom))
                split[account, way] = math.log(PEAK * chance / math.sqrt(total)) - (freedom + 1) / 2 * tail
            split[account, way] += sensor.likelihoods[account]


@helper
def odds_of_wrong(sensor: Row, value: float, work: Row) -> float:
    """The logarithm, by the likeliest account that says so against the likeliest that does not."""
    _split(sensor, value, work.split)
    right = wrong = -math.inf
    for account in range(sensor.accounts):
        right = max(right, work.split[account, CLEAN])
        for way in range(ANY, WAYS):
            wrong = max(wrong, work.split[account, way])
    return wrong - right


@helper
def reach(sensor: Row, step: float, work: Row) -> float:
    """How far from the forecast a load begins to be likelier wrong than right. `step` is a deviation that way."""
    last = odds_of_wrong(sensor, sensor.means[0, 0] + step, work)
    near = 1.0
    far = 1.0
    while last < 0 and far < FARTHEST_SIGMAS:
        near = far
        far = far * 1.4
        odds = odds_of_wrong(sensor, sensor.means[0, 0] + far * step, work)
        if odds >= 0:
            return abs(step) * (near + (far - near) * last / (last - odds))
        last = odds
    return abs(step) * far


@helper
def observe(sensor: Row, value: float, variance: float, trusted: bool, work: Row) -> None:
    """`variance` is that of the newest load's own noise. A `trusted` value can only be right."""
    split = work.split
    kept = 0
    best = 0.0
    _split(sensor, value, split)
    while kept < ACCOUNTS:
        account = 0
        way = CLEAN
        for other in range(sensor.accounts):
            for other_way in range(1 if trusted else WAYS):
                if split[other, other_way] > split[account, way]:
                    account = other
                    way = other_way
        best = best if kept else split[account, way]
        if kept and not split[account, way] > best - UNLIKELY:
            break
        work.likelihoods[kept] = split[account, way] - best
        split[account, way] = -math.inf
        work.ways[kept] = (sensor.ways[account] * WAYS + way) % WAYS**OPEN
        new = True
        for other in range(kept):
            new = new and work.ways[other] % DISTINCT != work.ways[kept] % DISTINCT
        if new:
            work.runs[kept] = 0 if way < ANY else sensor.runs[account] + 1
            _update(sensor, account, way, value, variance, work.means[kept], work.covariances[kept], work.gain)
            kept += 1
    sensor.accounts = kept
    for account in range(kept):
        sensor.likelihoods[account] = work.likelihoods[account]
        sensor.ways[account] = work.ways[account]
        sensor.runs[account] = work.runs[account]
        for row in range(SIZE):
            sensor.means[account, row] = work.means[account, row]
            for column in range(SIZE):
                sensor.covariances[account, row, column] = work.covariances[account, row, column]


@helper
def _update(
    sensor: Row, account: int, way: int, value: float, noise: float, means: Array, covariances: Array, gain: Array
) -> None:
    """The account's state, had the value been the true load plus an offset of this way."""
    mean, variance, _ = _offset(sensor, account, way)
    for row in range(SIZE):
        means[row] = sensor.means[account, row]
        for column in range(SIZE):
            fresh = way not in (CLEAN, AS_BEFORE) and OFFSET in (row, column)
            covariances[row, column] = 0.0 if fresh else sensor.covariances[account, row, column]
    if way == ASTRAY:
        for row in range(OPEN):
            means[row] += value - sensor.means[account, 0]
        covariances[0, :] = covariances[:, 0] = 0.0
        means[OFFSET] = 0.0
        return
    if way == ANY:  # it says nothing of the true load
        for row in range(OPEN):
            covariances[OFFSET, row] = covariances[row, OFFSET] = -covariances[0, row]
        means[OFFSET] = value - means[0]
        covariances[OFFSET, OFFSET] = covariances[0, 0]
        return
    added = way != CLEAN  # a right load leaves the last offset in mind
    if added:
        means[OFFSET] = mean
        covariances[OFFSET, OFFSET] = variance
    error = value - means[0] - mean
    total = max(covariances[0, 0] + variance + 2 * added * covariances[0, OFFSET], noise)
    # By Student's t, a large error is likely this load's own, and says less of the earlier ones.
    extra = noise * max(error * error / total - 1, 0.0) / (_freedom(sensor) + 1)
    covariances[0, 0] += extra
    for row in range(SIZE):
        gain[row] = covariances[0, row] + added * covariances[OFFSET, row]
    for row in range(SIZE):
        means[row] += gain[row] / (total + extra) * error
        for column in range(SIZE):
            known = way == CLEAN and 0 in (row, column)
            covariances[row, column] = (
                0.0 if known else covariances[row, column] - gain[row] / (total + extra) * gain[column]
            )
    if way == CLEAN:
        means[0] = value
    for row in range(SIZE):  # rounding may leave less than nothing
        if not covariances[row, row] > 0:
            covariances[row, :] = covariances[:, row] = 0.0
