import numpy as np
import pytest

from sensieve.protocol.news import SHIFTED
from signals import configured, fleet, judged_load, load_and_heat, noise, run

HOURS, LATE = 6000, 3000


def flags(load, heat=None):
    return np.flatnonzero(judged_load("drm-robust", load, heat)["score"] >= 1)


@pytest.mark.parametrize(("share", "factor"), [(0.05, 1.1), (0.05, 0.9), (0.5, 1.1), (0.5, 0.9), (0.3, 0.0)])
def test_wrong_loads_are_found_and_do_not_reach_the_forecasts(share, factor):
    true, heat = load_and_heat(HOURS)
    wrong = np.random.default_rng(1).random(HOURS - LATE) < share
    clean = judged_load("drm-robust", true, heat)[LATE:]
    rows = judged_load("drm-robust", true * np.r_[np.ones(LATE), np.where(wrong, factor, 1)], heat)[LATE:]
    assert np.mean(rows["score"][wrong] < 1) < 0.02
    assert np.mean(rows["score"][~wrong] >= 1) < 0.02
    assert np.abs(rows["expected"] - true[LATE:]).mean() < 1.5 * np.abs(clean["deviation"]).mean()


@pytest.mark.parametrize("change", [lambda load: 1.2 * load, lambda load: load - 300, lambda load: 0.1 * load])
def test_a_real_change_of_level_is_one_incident_and_then_the_new_normal(change):
    load = load_and_heat(HOURS)[0]
    load[LATE:] = change(load[LATE:])
    load[LATE + 500] *= 1.3
    result = run(fleet({"a": load}), configured(detector="drm-robust"))
    assert result.story[:2] == [("firing", "anomaly"), ("resolved", "shift")]
    assert np.flatnonzero(result.readings["event"] == SHIFTED)[0] == LATE + 11
    assert LATE + 500 in result.raised
    assert len(result.raised) <= 3


def test_a_fault_of_some_hours_is_flagged_throughout_and_its_end_is_not():
    load, heat = load_and_heat(HOURS)
    load[LATE : LATE + 6] *= 1.15
    assert flags(load, heat).tolist() == list(range(LATE, LATE + 6))


def test_a_wrong_verdict_is_taken_back_by_the_next_readings():
    """A real jump, just large enough to be flagged, after which the load goes on from there."""
    load, heat = load_and_heat(HOURS)
    row = judged_load("drm-robust", load, heat)[LATE]
    load[LATE:] += (row["upper"] + 0.02 * (row["upper"] - row["expected"]) - row["value"]) * 0.9 ** np.arange(
        HOURS - LATE
    )
    found = flags(load, heat)
    assert found[0] == LATE
    assert len(found) <= 3


def test_a_new_daily_habit_is_learned():
    load, heat = load_and_heat(HOURS)
    hours = np.arange(HOURS)
    load[(hours >= LATE) & (hours % 24 >= 8) & (hours % 24 < 14)] += 200
    found = flags(load, heat)
    assert found[0] == LATE + 8
    assert found[-1] < LATE + 24 * 21


def test_a_sensor_that_grows_noisier_or_wakes_from_a_constant_is_not_flagged_for_good():
    for before in 50 + noise(1000) / 8, np.full(1000, 50.0):
        assert np.count_nonzero(flags(np.r_[before, 50 + noise(2000, 1)]) > 2000) <= 2


def test_gaps_are_bridged_without_a_flag():
    load, heat = load_and_heat(HOURS)
    load[LATE : LATE + 100] = load[4000:4003] = load[5000::7] = np.nan
    assert len(flags(load, heat)) <= 1


def test_one_old_spike_does_not_grow_without_end_on_a_sharp_daily_cycle():
    hours = np.arange(20_000)
    load = np.where((hours % 24 >= 8) & (hours % 24 < 18), 100, 15) * (1 + 0.03 * noise(len(hours)))
    load[[1020, 19_000]] *= 3
    assert 19_000 in flags(load)


@pytest.mark.parametrize("detector", ["drm", "drm-robust"])
@pytest.mark.parametrize(
    ("fault", "rule"),
    [
        (lambda load: 1000 * load, {}),
        (lambda load: 1e9 * noise(len(load)), {}),
        (lambda load: 50 * load, {"max": 5000}),
    ],
    ids=["another unit", "garbage", "beyond the limit"],
)
def test_a_burst_of_wild_loads_does_not_blind_it(detector, fault, rule):
    true, heat = load_and_heat(HOURS)
    load, spikes = true.copy(), np.arange(LATE + 700, HOURS, 97)
    load[LATE : LATE + 30], load[spikes] = fault(load[LATE : LATE + 30]), 1.2 * load[spikes]
    rows = judged_load(detector, load, heat, **rule)
    assert (rows["score"][spikes] >= 1).all()
    assert np.abs(rows["expected"] / true - 1)[LATE + (0 if rule else 700) :].max() < 0.15


def test_a_lasting_change_of_unit_is_followed():
    load, heat = load_and_heat(HOURS)
    load[LATE:] /= 1000
    assert np.abs(judged_load("drm-robust", load, heat)["expected"] / load - 1)[LATE + 20 :].mean() < 0.01


def test_the_forecast_follows_loads_that_the_rule_lets_pass():
    load, heat = load_and_heat(HOURS)
    load[LATE : LATE + 8] *= 0.85
    rows = judged_load("drm-robust", load, heat, min_deviation=400)[LATE + 4 : LATE + 8]
    assert np.abs(rows["deviation"] / rows["value"]).max() < 0.07
