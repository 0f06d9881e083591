"""The promises that every registered detector keeps."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sensieve.config.settings import Rule
from sensieve.content.stage import ContentStage
from sensieve.detectors import NAMES, build
from signals import configured, fleet, noise, office, saved

pytestmark = pytest.mark.parametrize("detector", NAMES)

COVARIATES = "temperature", "wind_speed"


def examples(detector, count):
    return settings(max_examples=max(1, count // 12) if build(Rule(detector=detector)).slow_to_fit else count)


def lone(values):
    return fleet({"a": values}, context=lambda *_: {"wind_speed": 9})


def scores(detector, values):
    return ContentStage(configured(detector=detector)).process(lone(values)).readings["score"]


@cache
def office_scores(detector):
    return scores(detector, office(4))


def test_later_readings_do_not_change_earlier_scores(detector):
    values = office(6)
    np.testing.assert_array_equal(scores(detector, values)[:700], scores(detector, values[:700]))


def test_expected_does_not_depend_on_the_reading_itself(detector):
    values = office(4)
    expected = []
    for values[-1] in 100, 5000:
        expected.append(ContentStage(configured(detector=detector)).process(lone(values)).readings[-1])
    assert expected[0]["expected"] == expected[1]["expected"]


def test_batch_splits_and_restores_change_nothing(detector):
    cases = given(cuts=st.lists(st.integers(0, 1344), max_size=6), restore=st.booleans())
    examples(detector, 15)(cases(split_and_restore))(detector)
    split_and_restore(detector, [140, 700, 1100], restore=True)


@cache
def in_one_batch(detector):
    series = {"a": office(4), "b": noise(672)}
    series["a"][[5, 300, 301, 500]], series["a"][400:420] = np.nan, 400
    batch = fleet(series, context=lambda _, hour: dict.fromkeys(COVARIATES, hour % 17) if hour % 50 else None)
    config = configured(detector=detector, sensors=[{"cleanse": True}])
    return batch, config, ContentStage(config).process(batch).with_filled()[0].tobytes()


def split_and_restore(detector, cuts, restore):
    batch, config, unbroken = in_one_batch(detector)
    stage, parts, store = ContentStage(config), [], {}
    for start, end in zip([0, *sorted(cuts)], [*sorted(cuts), len(batch)], strict=True):
        parts.append(stage.process(batch[start:end]).with_filled()[0].tobytes())
        if restore:
            stage = ContentStage(config, saved(stage, store))
    assert b"".join(parts) == unbroken


@pytest.mark.parametrize("level", [0.0, 7.3, -1e12])
def test_constant_input_scores_finite_and_normal(detector, level):
    result = scores(detector, np.full(1000, level))
    assert np.isnan(result[0])
    assert (result[500:] < 1).all()


@pytest.mark.parametrize("where", [0, 1, 20, 600])
def test_one_huge_value_does_not_hide_a_later_spike(detector, where):
    values = (20 if detector == "vanilla" else 50) + noise(1000)  # its fixed band is a fifth of the load
    values[where], values[900] = 1e9, values.mean() + (-20 if detector == "power-curve" else 7)
    assert scores(detector, values)[900] >= 1


@pytest.mark.parametrize(("unit", "offset"), [(1e-6, 0), (1e6, 0), (1, 1e6), (-1, -500)])
def test_unit_and_offset_do_not_matter(detector, unit, offset):
    values = office(4)
    offset *= detector not in ("vanilla", "drm", "gpr", "power-curve")  # to these, zero means something
    unit = abs(unit) if detector == "power-curve" else unit
    np.testing.assert_allclose(scores(detector, values * unit + offset), office_scores(detector), atol=0.01)


def test_any_numbers_give_finite_results(detector):
    examples(detector, 60)(given(tail=st.lists(st.floats(), min_size=1, max_size=40))(judge_any_numbers))(detector)


def judge_any_numbers(detector, tail):
    values = [*tail, *noise(400), *tail]
    batch = fleet({"a": values}, context=lambda _, index: dict.fromkeys(COVARIATES, values[-index]))
    readings = ContentStage(configured(detector=detector, sensors=[{"cleanse": True}])).process(batch).readings
    for name in "score", "expected", "lower", "upper", "scale", "forecast":
        assert np.isfinite(readings[name][readings["warm"]]).all()


def test_cleansing_forecasts_missing_and_next_readings_and_changes_no_score(detector):
    values = office(6)
    values[[700, 800, 801]] = np.nan
    plain, cleansed = (
        ContentStage(configured(detector=detector, sensors=[{"cleanse": cleanse}])).process(lone(values))
        for cleanse in (False, True)
    )
    np.testing.assert_array_equal(cleansed.readings["score"], plain.readings["score"])
    assert (len(plain.filled), cleansed.skipped) == (0, {"missing": 3})
    rows = cleansed.with_filled()[0]
    assert np.flatnonzero(rows["probe"]).tolist() == [700, 800, 801]
    if detector == "power-curve":  # it cannot know the next wind
        return
    np.testing.assert_allclose(rows["forecast"][600:-1], rows["expected"][601:], rtol=0.02)
    np.testing.assert_array_equal(rows["forecast"][600:700], rows["expected"][601:701])


def test_a_sensor_that_has_learned_nothing_can_be_explained(detector):
    built = build(Rule(detector=detector))
    states = np.zeros(1, built.state)
    assert all(isinstance(number, float) for number in built.baseline(states[0]).values())
    assert not any(states.tobytes())
