"""The promises that every registered detector keeps."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sensieve.content.stage import ContentStage
from sensieve.detectors import NAMES
from signals import configured, fleet, noise, office, saved

pytestmark = pytest.mark.parametrize("detector", NAMES)


def scores(detector, values):
    return ContentStage(configured(detector=detector)).process(fleet({"a": values})).readings["score"]


def test_later_readings_do_not_change_earlier_scores(detector):
    values = office(6)
    np.testing.assert_array_equal(scores(detector, values)[:700], scores(detector, values[:700]))


def test_expected_does_not_depend_on_the_reading_itself(detector):
    values = office(4)
    expected = []
    for values[-1] in 100, 5000:
        expected.append(ContentStage(configured(detector=detector)).process(fleet({"a": values})).readings[-1])
    assert expected[0]["expected"] == expected[1]["expected"]


@given(cuts=st.lists(st.integers(0, 1344), max_size=6), restore=st.booleans())
def test_batch_splits_and_restores_change_nothing(detector, cuts, restore):
    config, batch, store = configured(detector=detector), fleet({"a": office(4), "b": noise(672)}), {}
    stage, parts = ContentStage(config), []
    for start, end in zip([0, *sorted(cuts)], [*sorted(cuts), len(batch)], strict=True):
        parts.append(stage.process(batch[start:end]).readings.tobytes())
        if restore:
            stage = ContentStage(config, saved(stage, store))
    assert b"".join(parts) == ContentStage(config).process(batch).readings.tobytes()


@pytest.mark.parametrize("level", [0.0, 7.3, -1e12])
def test_constant_input_scores_finite_and_normal(detector, level):
    result = scores(detector, np.full(1000, level))
    assert np.isnan(result[0])
    assert (result[500:] < 1).all()


@pytest.mark.parametrize("where", [0, 1, 20, 600])
def test_one_huge_value_does_not_hide_a_later_spike(detector, where):
    values = 50 + noise(1000)
    values[where], values[900] = 1e9, 57
    assert scores(detector, values)[900] >= 1


@pytest.mark.parametrize(("unit", "offset"), [(1e-6, 0), (1e6, 0), (1, 1e6), (-1, -500)])
def test_unit_and_offset_do_not_matter(detector, unit, offset):
    values = office(4)
    np.testing.assert_allclose(scores(detector, values * unit + offset), scores(detector, values), atol=0.01)


@given(st.lists(st.floats(), min_size=1, max_size=40))
def test_any_numbers_give_finite_results(detector, tail):
    readings = ContentStage(configured(detector=detector)).process(fleet({"a": [*tail, *noise(400), *tail]})).readings
    for name in "score", "expected", "lower", "upper":
        assert np.isfinite(readings[name][readings["warm"]]).all()
