import numpy as np
import pytest

from signals import at, configured, fleet, noise, office, run, stamp

GAUSSIAN = configured(detector="gaussian")
ALONE = configured(detector="gaussian", context={"enabled": False})


def pumps(weeks=6):
    """A flush at 02:00 on Tuesdays, far outside each pump's usual range."""
    series = {f"pump-{n}": 50 + noise(168 * weeks, n) for n in range(6)}
    for values in series.values():
        values[at(0, 1, 2) :: 168] += 30
    return series


def test_a_weekly_habit_is_cleared_and_the_same_value_on_another_night_confirmed():
    series = pumps()
    series["pump-0"][at(5, 4, 2)] += 30
    alone, both = run(fleet(series), ALONE), run(fleet(series), GAUSSIAN)
    assert alone.of("pump-0")["score"][at(5, 1, 2)] > 1 > both.of("pump-0")["score"][at(5, 1, 2)]
    late = [(alert.sensor_id, alert.raised_at) for alert in both.firing if alert.raised_at > stamp(at(2, 0, 0))]
    assert late == [("pump-0", stamp(at(5, 4, 2)))]


@pytest.mark.parametrize(("sample_every", "caught"), [(8, True), (10**9, False)])
def test_the_random_check_finds_a_normal_value_at_the_wrong_time(sample_every, caught):
    series = {f"office-{n}": office(6, n) for n in range(6)}
    series["office-0"][at(5, 5, 0) : at(5, 6, 23)] = 160 + noise(47)
    assert run(fleet(series), ALONE).of("office-0")["score"][at(5, 5, 0) :].max() < 0.5
    result = run(fleet(series), configured(detector="gaussian", context={"sample_every": sample_every}))
    assert any(a.sensor_id == "office-0" and a.raised_at >= stamp(at(5, 5, 0)) for a in result.firing) == caught


def test_with_too_little_history_the_content_verdict_stands():
    values = noise(60)
    values[55] = 9
    [alert], [alone] = run(fleet({"a": values}), GAUSSIAN).firing, run(fleet({"a": values}), ALONE).firing
    assert alert.score == alone.score
    assert "its own verdict stands" in alert.reason


def test_a_low_threshold_is_not_undone_where_context_explains_nothing():
    values = noise(168 * 10)
    values[-1] = 3.6
    result = run(fleet({"a": values}), configured(detector="gaussian", sensors=[{"threshold": 2.0}]))
    assert result.of("a")["score"][-1] >= 1


def test_context_does_not_make_plain_noise_louder():
    batch = fleet({f"s{n}": noise(168 * 20, n) for n in range(12)})
    assert len(run(batch, GAUSSIAN).firing) <= len(run(batch, ALONE).firing) + 2


def heated(last_temperature, last_load):
    """The last score of a meter whose load follows the cold."""
    temperature = 5 + 4 * noise(168 * 8, 99)
    series = {f"m{n}": 100 - 3 * temperature + noise(len(temperature), n) for n in range(3)}  # too few to be peers
    temperature[-1], series["m0"][-1] = last_temperature, last_load
    batch = fleet(series, context=lambda _, index: {"temperature": temperature[index], "twice": 2 * temperature[index]})
    return run(batch, configured(detector="gaussian", context={"sample_every": 1})).of("m0")["score"][-1]


def test_cold_weather_explains_a_high_load():
    assert heated(-13, 139) < 1 < heated(5, 139)


def test_a_load_in_range_that_does_not_fit_the_weather_is_raised():
    assert heated(-3, 70) > 1


@pytest.mark.parametrize("temperature", [-9999, 1e25, np.nan])
def test_a_broken_thermometer_raises_nothing_and_excuses_no_fault(temperature):
    assert heated(temperature, 85) < 1 < heated(temperature, 400)


def test_final_scores_are_causal():
    batch = fleet({f"office-{n}": office(5, n) for n in range(6)})
    assert run(batch[:3600]).readings.tobytes() == run(batch).readings[:3600].tobytes()
