"""The paper's four methods."""

from datetime import UTC, datetime

import numpy as np
import pytest

from sensieve.content.stage import ContentStage
from sensieve.core.times import DAY, EARLIEST, HOUR, LATEST, MINUTE, SECOND, from_datetime
from sensieve.detectors.load import design
from sensieve.detectors.load.thresholds import _load_at, percentage_error
from signals import MONDAY, configured, fleet, judged_load, load_and_heat, noise

NOTHING_FLAGGED = 1e6
REGRESSIONS = ["vanilla", "drm"]


def terms_of(times, heat, lags, state):
    """The paper's design matrix, written out, with each coefficient's ridge."""
    warmth = 2 * np.clip((heat - state["heat_centre"]) / state["heat_reach"], -1.25, 1.25)
    powers = np.column_stack([warmth**degree for degree in range(4)])
    hours, weekdays = np.eye(24)[times // HOUR % 24], np.eye(7)[times // DAY % 7]
    months = np.eye(12)[times.astype("datetime64[us]").astype("datetime64[M]").astype(int) % 12]
    trend = (times - state["trend_origin"]) / (365 * DAY)
    own = np.column_stack([powers[:, 0], weekdays, powers[:, 1:]])
    by_month, by_hour = months[:, :, None] * powers[:, None], hours[:, :, None] * own[:, None]
    shared = [powers[:, 0], trend, lags, powers[:, 1:], weekdays, by_month.reshape(len(times), -1)]
    ridge = np.concatenate([design.SHARED_RIDGE, np.tile(design.OWN_RIDGE[:-1], 24)])
    return np.column_stack([*shared, by_hour.reshape(len(times), -1)]), ridge


@pytest.mark.parametrize("detector", REGRESSIONS)
def test_after_years_of_updates_the_forecast_is_that_of_a_fresh_fit_to_the_window(detector):
    load, heat = load_and_heat(4 * 8760 + 100)
    heat, window = heat.astype(np.float32).astype(float), 400 * 24
    batch = fleet({"a": load}, context=lambda _, hour: {"temperature": heat[hour]})
    stage = ContentStage(configured(sensors=[{"detector": detector, "threshold": NOTHING_FLAGGED, "memory": "400d"}]))
    stage.process(batch[:-1])
    state = next(table for table in stage.sensors.states if len(table)).rows[0].copy()
    assert (state["size"], state["until_refresh"] < 100) == (window, True)

    loads = (load[-window - 2 :] - state["centre"]) / state["reach"]
    terms, ridge = terms_of(batch.time[-window - 1 :], heat[-window - 1 :], loads[:-1] * (detector == "drm"), state)
    beta = np.linalg.solve(terms[:-1].T @ terms[:-1] + np.diag(ridge), terms[:-1].T @ loads[1:-1])
    expected = state["centre"] + state["reach"] * terms[-1] @ beta
    assert stage.process(batch[len(batch) - 1 :]).readings["expected"][0] == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("detector", ["naive", "seasonal-naive"])
def test_the_naive_bands_are_the_last_years_mean_and_deviation(detector):
    load = load_and_heat(12_000)[0]
    last = judged_load(detector, load, threshold=2.0, closed_loop=False)[-1]
    window = load[-1 - 8760 : -1][:: 24 if detector == "seasonal-naive" else 1]
    band = window.mean() + 2 * window.std(ddof=1) * np.array([-1, 0, 1])
    np.testing.assert_allclose([last["lower"], last["expected"], last["upper"]], band, rtol=1e-9)


def test_the_adaptive_band_is_the_mean_and_deviation_of_the_windows_percentage_errors():
    rows = judged_load("drm", *load_and_heat(12_000), threshold=2.0, closed_loop=False, memory="100d")
    errors, last = ((rows["value"] - rows["expected"]) / rows["value"])[-2401:-1], rows[-1]
    edges = [1 - last["expected"] / last[edge] for edge in ("lower", "upper")]
    np.testing.assert_allclose(edges, errors.mean() + 2 * errors.std() * np.array([-1, 1]), rtol=0.1)


@pytest.mark.parametrize("detector", ["naive", "seasonal-naive", *REGRESSIONS])
def test_any_model_takes_either_threshold(detector):
    load, heat = load_and_heat(1000)
    fixed = judged_load(detector, load, heat, band="fixed", threshold=0.3)[500:]
    np.testing.assert_allclose(fixed["upper"], fixed["expected"] / 0.7)
    np.testing.assert_array_equal(fixed["score"] >= 1, np.abs(1 - fixed["expected"] / fixed["value"]) >= 0.3)
    adaptive = judged_load(detector, load, heat, band="adaptive", threshold=1.0, closed_loop=False)[500:]
    assert 0.15 < np.mean(adaptive["score"] >= 1) < 0.5


def test_a_flagged_load_does_not_reach_the_next_forecast_unless_the_loop_is_open():
    load, heat = load_and_heat(3000)
    true = load[2901]
    load[2900] *= 1.5
    closed, opened = (judged_load("drm", load, heat, closed_loop=each) for each in (True, False))
    assert np.flatnonzero(closed["score"][2800:] >= 1).tolist() == [100]
    assert abs(closed["expected"][2901] / true - 1) < 0.05 < 0.2 < opened["expected"][2901] / true - 1


def test_a_lasting_step_is_not_rejected_for_good():
    load, heat = load_and_heat(4000)
    load[3000:] += 300
    flags = judged_load("drm", load, heat)["score"] >= 1
    assert flags[3000:3024].all()
    assert flags[3200:].mean() < 0.05


@pytest.mark.parametrize("detector", REGRESSIONS)
def test_a_robust_fit_is_not_led_astray_by_wrong_loads_in_its_history(detector):
    load, heat = load_and_heat(6000)
    load[:5000][np.random.default_rng(0).random(5000) < 0.05] *= 1.5
    plain, robust = (
        judged_load(detector, load, heat, threshold=NOTHING_FLAGGED, robust=each)[5100:] for each in (False, True)
    )
    assert np.abs(robust["deviation"]).mean() < 0.7 * np.abs(plain["deviation"]).mean()


@pytest.mark.parametrize("detector", ["drm", "drm-robust"])
def test_temperature_helps_and_gaps_or_nonsense_in_it_do_little_harm(detector):
    load, heat = load_and_heat(5000)
    holed = np.where(np.random.default_rng(0).random(5000) < 0.05, np.nan, heat)
    holed[4000:4048], holed[3000] = np.nan, -9999
    whole, gaps, none = (
        np.abs(judged_load(detector, load, each)["deviation"][3500:]).mean() for each in (heat, holed, None)
    )
    assert gaps < min(1.3 * whole, 0.8 * none)


@pytest.mark.parametrize("detector", ["seasonal-naive", *REGRESSIONS, "drm-robust"])
@pytest.mark.parametrize("step", [10 * SECOND, 5 * MINUTE, 15 * MINUTE, 3 * HOUR, DAY], ids=str)
@pytest.mark.parametrize("level", [100, 0, -100])
def test_any_cadence_and_any_sign_of_load_find_a_fault_with_little_history(detector, step, level):
    times = step * np.arange(count := max(1500, 3 * DAY // step))
    load = level + 10 * np.sin(2 * np.pi * times / DAY) + noise(count)
    load[-50] += 25
    rows = judged_load(detector, load, step=step, **({"band": "adaptive"} if detector == "vanilla" else {}))[-500:]
    assert rows["score"][-50] >= 1
    assert np.count_nonzero(rows["score"] >= 1) <= 3
    assert np.median(np.abs(rows["deviation"])) < 1.2


def test_a_percentage_error_is_the_papers_and_stays_finite_at_zero():
    assert percentage_error(110.0, 100.0, 10.0) == pytest.approx(10 / 110)
    loads = np.linspace(-500, 500, 101).tolist()
    for forecast in 100.0, -100.0, 0.0, 3.0:
        errors = [percentage_error(load, forecast, 10.0) for load in loads]
        assert (np.diff(errors) > 0).all()
        np.testing.assert_allclose([_load_at(error, forecast, 10.0) for error in errors], loads, atol=1e-9)


def test_months_are_the_calendars():
    leap_day = from_datetime(datetime(2000, 2, 29, 23, 59, tzinfo=UTC))
    times = np.array([leap_day, leap_day + MINUTE, MONDAY, *range(EARLIEST, LATEST, 1237 * DAY + HOUR)])
    assert (
        list(map(design.month_of, times.tolist()))
        == (times.astype("datetime64[us]").astype("datetime64[M]").astype(int) % 12).tolist()
    )
