"""Ways in which anomaly detectors fail their users. Each runs through both stages at the defaults."""

import numpy as np
import pytest

from sensieve.content.stage import ContentStage
from sensieve.core.times import DAY, HOUR, MINUTE, SECOND, find_zone, from_rfc3339, to_local
from sensieve.protocol.scored import as_sent
from signals import MONDAY, configured, daily, fleet, noise, one, run, stamp

STEP = 5 * MINUTE
SIGNALS = {"noisy": lambda count: 100 + noise(count), "periodic": daily}


def test_identical_values_score_finite_and_raise_nothing():
    result = one(np.full(1000, 7.5))
    assert np.isfinite(result.readings["score"][100:]).all()
    assert result.alerts == []


@pytest.mark.parametrize(("last", "raised"), [(3, []), (5, [500])])
def test_a_change_under_the_minimum_deviation_raises_nothing(last, raised):
    assert one([2] * 500 + [last] * 100, min_deviation=2).raised == raised


@pytest.mark.parametrize("signal", SIGNALS)
@pytest.mark.parametrize("start", [2016, 2088])
def test_a_frozen_signal_is_one_stuck_incident_that_ends_when_it_moves(signal, start):
    values = SIGNALS[signal](3000)
    values[start : start + 200] = values[start]
    result = one(values)
    assert result.story == [("firing", "stuck"), ("resolved", "stuck")]
    assert (result.alerts[1].started_at, result.alerts[1].ended_at) == (stamp(start, STEP), stamp(start + 200, STEP))
    assert (result.readings["score"][start + 10 : start + 200] >= 1).all()


@pytest.mark.parametrize("signal", SIGNALS)
@pytest.mark.parametrize("size", [4, -10, 1000])
def test_a_lasting_step_is_one_incident_and_then_the_baseline(signal, size):
    values = SIGNALS[signal](3000)
    values[2000:] += size
    result = one(values)
    assert result.story == [("firing", "anomaly"), ("resolved", "shift")]
    width = result.readings["upper"] - result.readings["lower"]
    assert np.median(width[2100:2300]) < 1.3 * np.median(width[1700:2000])
    assert abs(np.mean((values - result.readings["expected"])[2100:2300])) < 0.6


@pytest.mark.parametrize("signal", SIGNALS)
def test_a_huge_value_and_a_later_six_sigma_spike_are_both_found(signal):
    values = SIGNALS[signal](3000)
    values[2000], values[2100] = 1e9, values[2100] - noise(3000)[2100] + 6
    assert one(values).raised == [2000, 2100]


@pytest.mark.parametrize("signal", SIGNALS)
@pytest.mark.parametrize("rows", [[2000, 2010], [2000, 2000 + 21 * 288], list(range(2000, 8000, 500))])
def test_the_same_fault_is_found_again(signal, rows):
    values = SIGNALS[signal](8500)
    values[rows] += 10
    assert set(rows) <= set(raised := one(values).raised)
    assert len(raised) <= len(rows) + 1


def test_a_second_freeze_is_found_again():
    values = 100 + noise(3000)
    values[1000:1050] = values[2000:2050] = 100.5
    assert one(values).story == [("firing", "stuck"), ("resolved", "stuck")] * 2


@pytest.mark.parametrize("step", [MINUTE, STEP, HOUR])
@pytest.mark.parametrize("first_day", [0, 8])
def test_a_daily_spike_is_silent_once_learned_but_not_at_another_time(step, first_day):
    per_day = DAY // step
    values = 100 + noise(20 * per_day)
    values[first_day * per_day + per_day // 2 :: per_day] += 20
    values[odd := 19 * per_day + per_day // 4] += 20
    late = [row for row in one(values, step).raised if row > (first_day + 3) * per_day]
    assert [row for row in late if values[row] > 110] == [odd]
    assert len(late) <= 2


@pytest.mark.parametrize(("unit", "offset"), [(1, 0), (1, -100), (-1e-9, 0), (1, 1e7)])
def test_a_drop_to_zero_is_judged_alike_in_any_unit_or_offset(unit, offset):
    values = daily(2200)
    values[2100:2104] = 0
    assert one(unit * values + offset).raised == [2100]


def test_missing_values_and_sentinels_are_counted_and_leave_the_model_unchanged():
    values, times = daily(1000), MONDAY + STEP * np.arange(1000)
    dirty = one(
        np.insert(values, 500, [np.nan, np.inf, -9999]),
        times=np.insert(times, 500, times[500] - [3, 2, 1]),
        missing=[-9999],
    )
    assert dirty.pipeline.skipped == {"missing": 3}
    np.testing.assert_array_equal(dirty.readings["score"], one(values).readings["score"])


@pytest.mark.parametrize(
    ("register", "usage"),
    [
        ([385, 400, 0, 0, 415], [15, 15]),
        ([385, 400, 0, 1, 415], [15, 1, 15]),
        ([399_800, 400_000, 700, 900], [200, 200]),
        ([100.0, 100.1, 100.0, 100.3], [0.1, 0, 0.2]),
        ([400_000, 410_000, 400_010, 400_020, 400_030], [10_000, 0, 10, 10]),
    ],
)
def test_a_cumulative_meter_is_read_through_glitches_and_resets(register, usage):
    readings = one(register, HOUR, cumulative=True).readings
    assert readings["value"] * readings["gap"] / HOUR == pytest.approx(usage)


@pytest.mark.parametrize("rule", [{}, {"cumulative": True}])
def test_a_cumulative_meter_is_judged_by_its_rate(rule):
    usage = daily(3000)
    usage[2800] += 40
    register = 1e6 + np.cumsum(usage)
    register[1000:1002] = 0
    register[2000:] -= register[2000]
    result = one(register, **rule)
    *chance, alert = result.firing
    assert all(each.score < 1.05 for each in chance)
    assert (alert.raised_at, alert.value) == (stamp(2800, STEP), register[2800])
    assert alert.value - alert.expected == pytest.approx(40, abs=3)
    assert f"used {usage[2800]:.0f} in 5m" in alert.reason
    assert set(as_sent(result.readings, "value")) <= set(register)


def test_a_gauge_that_began_with_a_long_rise_is_not_taken_for_a_meter_for_good():
    result = one(100 * np.sin(2 * np.pi * np.arange(3000) / 288) + 0.01 * noise(3000))
    assert np.isnan(result.readings["register"][100:]).all()


def test_a_local_morning_load_is_quiet_across_both_clock_changes():
    times = MONDAY + HOUR * np.arange(330 * 24)
    hour = to_local(times, find_zone("America/New_York")) // HOUR % 24
    batch = fleet({"a": 10 + 30 * (hour == 8) + noise(len(times))}, times=times)

    def near_changes(config):
        days = [alert.raised_at[5:10] for alert in run(batch, config).firing]
        return [day for day in days if "03-07" < day < "03-16" or "10-31" < day < "11-09"]

    assert near_changes(configured(timezone="America/New_York")) == []
    assert near_changes(configured()) != []


@pytest.mark.parametrize("gaps", [[10, 15, 25], [170, 200, 310]])
def test_uneven_or_sparse_readings_warm_up_and_find_a_spike(gaps):
    values = 20 + noise(300)
    values[250] = 28
    assert one(values, times=MONDAY + np.cumsum(np.resize(gaps, 300)) * MINUTE).raised == [250]


def test_memory_is_alike_in_time_at_any_cadence():
    """How far the baseline has followed a small rise after six hours, and how long a large step takes."""
    followed, accepted = [], []
    for step in SECOND, MINUTE:
        hours = np.arange(54 * HOUR // step) * step / HOUR
        small = one(noise(len(hours)) + 0.5 * (hours >= 48), step, sensitivity=0.1).readings
        followed.append(np.mean(small["usual"][-HOUR // step :]))
        resolved = one(noise(len(hours)) + 20 * (hours >= 48), step).alerts
        [shift] = [alert for alert in resolved if alert.kind == "shift"]
        accepted.append(from_rfc3339(shift.ended_at) - from_rfc3339(shift.started_at))
    assert followed[0] == pytest.approx(followed[1], abs=0.1)
    assert 1 <= accepted[1] / accepted[0] <= 2.1


def test_a_late_and_a_repeated_stamp_are_counted_and_do_no_harm():
    values, times = daily(500), MONDAY + STEP * np.arange(500)
    clean = np.arange(500) != 302
    order = [*range(302), 303, 302, *range(303, 500)]
    dirty = one(values[order], times=times[order])
    assert dirty.pipeline.skipped == {"late": 1, "duplicate": 1}
    np.testing.assert_array_equal(dirty.readings["score"], one(values[clean], times=times[clean]).readings["score"])


@pytest.mark.parametrize("ahead", [100 * DAY, 100 * 365 * DAY])
@pytest.mark.parametrize("row", [5, 300])
def test_a_stamp_far_in_the_future_is_rejected_and_later_readings_are_judged(ahead, row):
    values, times = 20 + noise(500), MONDAY + STEP * np.arange(500)
    values[400], times[row] = 30, times[row] + ahead
    result = one(values, times=times)
    assert result.pipeline.skipped == {"future": 1}
    assert [alert.raised_at for alert in result.firing] == [stamp(400, STEP)]


@pytest.mark.parametrize(("row", "ahead"), [(0, 100 * 365 * DAY), (300, DAY)])
def test_a_wrong_stamp_that_could_not_be_told_is_undone_by_the_next(row, ahead):
    values, times = 20 + noise(500), MONDAY + STEP * np.arange(500)
    values[400], times[row] = 30, times[row] + ahead
    scored = ContentStage(configured()).process(fleet({"a": values}, times=times))
    assert not scored.skipped
    assert np.flatnonzero(scored.readings["score"] >= 1).tolist() == [400]


@pytest.mark.parametrize("peers", [0, 2])
@pytest.mark.parametrize("batch_size", [50, 50_000])
def test_a_sensor_that_stops_is_one_silent_incident_and_is_judged_when_it_returns(peers, batch_size):
    series = {f"s{n}": 20 + noise(1000, n) for n in range(1 + peers)}
    series["s0"][500:700], series["s0"][720] = np.nan, 30
    result = run(fleet(series, STEP), batch_size=batch_size)
    assert result.story == [
        ("firing", "silent"),
        ("resolved", "silent"),
        ("firing", "anomaly"),
        ("resolved", "anomaly"),
    ]
    silence = result.alerts[1]
    assert (silence.started_at, silence.raised_at, silence.ended_at) == tuple(stamp(n, STEP) for n in (499, 504, 700))
    assert (silence.value, silence.reason) == (None, "Silent: no reading for 25m.")


@pytest.mark.parametrize("batch_size", [100, 50_000])
def test_a_sensor_that_never_returns_expires(batch_size):
    series = {"gone": 20 + noise(1500), "stays": 20 + noise(1500, 1)}
    series["gone"][300:] = np.nan
    result = run(fleet(series), batch_size=batch_size)
    assert result.story == [("firing", "silent"), ("resolved", "silent")]
    assert result.alerts[1].reason.endswith("the sensor has expired.")
    assert list(result.pipeline.content.sensors.table.row_of) == ["stays"]
    assert list(result.pipeline.context.fleets["default"].members.row_of) == ["stays"]
