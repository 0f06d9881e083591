import numpy as np
import pytest

import quiet
from sensieve.core.times import DAY, HOUR, MINUTE, SECOND
from sensieve.detectors.auto import Auto
from sensieve.protocol.signals import NOISE, SHAPE
from signals import MONDAY, at, configured, daily, fleet, noise, office, one, run


def test_state_is_within_four_kilobytes():
    assert Auto.state.itemsize <= 4096


def test_it_is_useful_within_a_few_hundred_readings():
    values = 20 + noise(200)
    values[150] = 27
    result = one(values)
    assert result.raised == [150]
    [alert] = result.firing
    assert (alert.detector, alert.expected) == ("auto", pytest.approx(20, abs=0.5))
    assert 14 < alert.lower < 17 < 23 < alert.upper < 26


@pytest.mark.parametrize(("step", "days"), [(MINUTE, 4), (5 * MINUTE, 7), (HOUR, 30)])
def test_a_dip_that_stays_within_the_daily_range_is_found(step, days):
    values = daily(days * DAY // step, step)
    values[peak := len(values) - 18 * HOUR // step] -= 9
    result = one(values, step)
    assert result.raised == [peak]
    assert result.firing[0].expected == pytest.approx(110, abs=1.5)


@pytest.mark.parametrize("per_hour", [1, 4])
def test_a_working_day_on_a_sunday_is_found(per_hour):
    hours = np.repeat(office(5) > 150, per_hour)
    values = 100 + 100 * hours + 3 * noise(len(hours))
    values[(first := at(4, 6, 10) * per_hour) : first + 3] += 100
    assert [row for row in one(values, HOUR // per_hour).raised if row > at(2, 0, 0) * per_hour] == [first]


@pytest.mark.parametrize("period", [7, 37.3, 137])
def test_a_period_that_follows_no_calendar_is_learned(period):
    clean = 20 * np.sin(2 * np.pi * np.arange(4000) / period)
    readings = one(clean + noise(4000), MINUTE).readings
    assert np.std((readings["usual"] - clean)[3000:]) < 1


@pytest.mark.parametrize(("period", "width"), [(288, 6), (50, 2)])
def test_a_missing_peak_is_found(period, width):
    values = 10 + 20 * (np.arange(3600) % period < width) + noise(3600)
    values[(first := 3400 // period * period) : first + width] -= 20
    assert [row for row in one(values).raised if 2000 < row < first + period] == [first]


@pytest.mark.parametrize("step", [MINUTE, 5 * MINUTE])
def test_slow_drift_is_found_before_any_single_reading_is_odd(step):
    values = daily(days := 10 * DAY // step, step)
    values[days * 7 // 10 :] += np.linspace(0, 4, days - days * 7 // 10)
    result = one(values, step)
    assert days * 7 // 10 < result.raised[0] < days * 9 // 10
    assert result.firing[0].reason.startswith(("Drifting up", "Running high"))
    assert len(result.firing) <= 3


@pytest.mark.parametrize(("factor", "name"), [(2.5, "Noisier"), (0.1, "Less noisy")])
def test_a_change_in_noise_is_found(factor, name):
    values = np.clip(noise(2300), -1.7, 1.7)
    values[2000:] *= factor
    result = one(values)
    assert 2000 <= result.raised[0] < 2100
    named = result.readings[(result.readings["signal"] == NOISE) & (result.readings["score"] >= 1)]
    assert len(named)
    assert (named["deviation"][0] > 0) == (name == "Noisier")


def test_an_unfamiliar_shape_of_familiar_values_is_found():
    """A pump that switches at random, and has never run for a single reading only."""
    lengths = np.random.default_rng(0).integers(5, 40, 200)
    values = np.repeat(np.resize([0.0, 50.0], 200), lengths)
    values[blip := lengths[:190].sum() - lengths[189] - lengths[188] // 2] = 50
    result = one(values + 0.1 * noise(len(values)), 10 * SECOND)
    assert [row for row in result.raised if row > 1000] == [blip + 1]
    assert result.readings["signal"][blip + 1] == SHAPE
    assert result.firing[-1].reason.startswith("Unfamiliar shape")


def test_bursts_that_are_a_habit_are_quiet_and_a_far_larger_one_is_not():
    values = np.random.default_rng(0).exponential(1, 6000) ** 2
    values[5900] = 400
    raised = [row for row in one(values).raised if row > 2000]
    assert 5900 in raised
    assert len(raised) <= 6


def test_sensitivity_scales_the_score_and_a_rule_overrides_it():
    batch = fleet({"a": noise(600), "b": noise(600)})
    result = run(
        batch, configured(sensitivity=2, sensors=[{"match": "b", "sensitivity": 0.5}], context={"enabled": False})
    )
    np.testing.assert_allclose(result.of("a")["score"], 4 * result.of("b")["score"])


def test_the_band_holds_what_is_normal_and_not_what_is_a_spike():
    readings = one(daily(3000) + 6 * (noise(3000, 1) > 2.9), sensitivity=1.5).readings[100:]
    outside = (readings["value"] < readings["lower"]) | (readings["value"] > readings["upper"])
    assert outside.sum() >= 3
    assert (readings["score"][outside] >= 1).all()


def test_uneven_gaps_do_not_hide_the_daily_pattern():
    times = MONDAY + np.cumsum(np.random.default_rng(0).integers(2 * MINUTE, 8 * MINUTE, 3000))
    clean = 10 * np.sin(2 * np.pi * times / DAY)
    assert np.std((one(clean + noise(3000), times=times).readings["usual"] - clean)[2000:]) < 0.8


@pytest.mark.parametrize("shape", ["daily wave", "daily square", "37 readings"])
@pytest.mark.parametrize("step", [5 * MINUTE, HOUR])
def test_clean_periodic_signals_are_quiet(shape, step):
    assert quiet.alerts_per_5000(shape, step, seeds=3) <= 1


def test_learning_a_pattern_is_not_a_change_in_noise():
    assert one([n * n % 7 for n in range(1000)], SECOND).alerts == []


def test_the_end_of_a_step_that_was_accepted_is_no_second_incident():
    values = daily(3000)
    values[2000:2060] += 12
    values[2200] += 8
    result = one(values)
    assert result.raised == [2000, 2200]
    assert result.alerts[1].kind == "shift"


def test_jitter_about_the_hour_changes_nothing():
    jitter = np.random.default_rng(0).integers(-20 * SECOND, 20 * SECOND, 168 * 6)
    exact, shaken = (one(office(6), times=MONDAY + HOUR * np.arange(168 * 6) + x).readings[-168:] for x in (0, jitter))
    np.testing.assert_allclose(shaken["usual"], exact["usual"], atol=1)


@pytest.mark.parametrize("size", [10, 20])
def test_spikes_that_keep_coming_on_a_clean_sensor_are_all_flagged(size):
    values, rows = noise(4000), 1500 + np.cumsum(np.random.default_rng(0).integers(40, 160, 15))
    values[rows] = size
    assert (one(values, MINUTE).readings["score"][rows] >= 1).all()


@pytest.mark.parametrize("rows", [[20, 30], [3, 50], [60, 70], [10, 11, 12]])
def test_several_wild_values_in_warm_up_do_no_harm(rows):
    values = 50 + noise(1000)
    values[rows], values[[400, 900]] = 1e9, 58
    assert one(values).raised == [400, 900]


@pytest.mark.parametrize("step", [15 * MINUTE, HOUR])
def test_the_end_of_a_freeze_is_no_incident(step):
    values = daily(2000, step)
    values[1500:1580] = values[1500]
    assert [alert.kind for alert in one(values, step).firing] == ["stuck"]


@pytest.mark.parametrize("step", [MINUTE, 15 * MINUTE, HOUR])
def test_a_sensor_that_is_switched_off_and_on_again_is_one_incident(step):
    values = daily(7000, step)
    values[4000:6000] = 0
    assert [row for row in one(values, step).raised if 3900 < row < 6800] == [4000]


def test_flips_of_the_last_digit_are_no_anomaly():
    values = np.round(20 + 0.3 * (daily(8000, MINUTE) - 100 - noise(8000)) + 0.1 * noise(8000))
    values[7000] += 3
    assert [row for row in one(values, MINUTE).raised if row > 2 * 1440] == [7000]


@pytest.mark.parametrize("seed", range(3))
def test_a_step_on_a_young_sensor_is_one_shift(seed):
    values = daily(1500, 15 * MINUTE, seed)
    values[800:] += 12
    assert one(values, 15 * MINUTE).story == [("firing", "anomaly"), ("resolved", "shift")]
