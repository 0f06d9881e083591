import numpy as np
import pytest
from scipy.stats import norm

from sensieve.content.stage import ContentStage
from sensieve.core.times import MINUTE, SECOND
from signals import configured, fleet, noise


def readings(values, step=SECOND, **rule):
    config = configured(sensors=[{"detector": "gaussian", **rule}])
    return ContentStage(config).process(fleet({"a": values}, step)).readings


def test_it_is_the_papers_mean_and_variance_until_it_forgets():
    values = 10 + np.random.default_rng(0).uniform(size=500)
    last = readings(values, threshold=2.0)[-1]
    assert last["expected"] == pytest.approx(values[:-1].mean())
    assert last["score"] == pytest.approx(abs(values[-1] - values[:-1].mean()) / values[:-1].std() / 2)


def test_a_probability_flags_where_the_density_is_below_it():
    scored = readings(1000 * noise(3000), probability=0.05)[50:]
    density = norm.pdf((scored["value"] - scored["expected"]) / scored["scale"])
    assert 50 < (density < 0.05).sum() < 300
    np.testing.assert_array_equal(scored["score"] >= 1, density < 0.05)


@pytest.mark.parametrize(("warmup", "unscored"), [(10, 10), ("30s", 30), (1, 2)])
def test_warm_up_is_a_count_or_a_duration(warmup, unscored):
    assert np.isnan(readings(noise(100), warmup=warmup)["score"]).tolist() == [True] * unscored + [False] * (
        100 - unscored
    )


@pytest.mark.parametrize("step", [SECOND, MINUTE])
def test_memory_is_in_time_whatever_the_cadence(step):
    per_memory = 120 * MINUTE // step
    values = np.concatenate([np.zeros(4 * per_memory), np.ones(per_memory)]) + np.resize([-1, 1], 5 * per_memory)
    assert readings(values, step, memory="2h")["expected"][-1] == pytest.approx(1 - np.exp(-1), abs=0.02)


def test_a_sensor_that_was_off_is_learned_once_it_runs():
    scored = readings(np.concatenate([np.zeros(100), 500 + 10 * noise(900)]), MINUTE)
    assert scored["score"][100] >= 1
    assert (scored["score"][600:] < 1).all()
