import numpy as np
import pytest
from numba import njit

from sensieve.context.profiles import gaussians
from sensieve.diagnostics.profile_descriptions import describe
from signals import at, configured, fleet, night_shift, noise, office, run


def groups(series, config=None):
    result = run(fleet(series), config)
    return {each.profile: each.members for each in describe("default", result.pipeline.context.fleets["default"])}


def two_kinds(weeks):
    days = {f"day-{n}": office(weeks, n) * (n + 1) for n in range(4)}
    return days | {f"night-{n}": night_shift(weeks, n) * (n + 1) for n in range(4)}


def test_sensors_are_grouped_by_behaviour_not_by_size():
    assert sorted(groups(two_kinds(4)).values()) == [[f"{kind}-{n}" for n in range(4)] for kind in ("day", "night")]


def test_a_fleet_without_structure_has_one_profile():
    assert len(groups({f"s{n}": noise(168 * 4, n) for n in range(12)})) == 1


@pytest.mark.parametrize("count", [1, 3])
def test_the_number_of_profiles_can_be_set(count):
    assert len(groups(two_kinds(4), configured(context={"profiles": count}))) == count


def test_attributes_separate_sensors_that_behave_alike():
    table = {f"s{n}": {"use": "lab" if n % 2 else "shop", "serial": f"x{n}"} for n in range(8)}
    found = groups({name: office(4, n) for n, name in enumerate(table)}, configured(table))
    assert sorted(found.values()) == [["s0", "s2", "s4", "s6"], ["s1", "s3", "s5", "s7"]]


def test_a_new_sensor_joins_the_nearest_profile_before_the_next_refresh():
    series = two_kinds(9)
    for name, values in ("new-day", office(9, 50)), ("new-night", night_shift(9, 51)):
        series[name] = np.where(np.arange(len(values)) >= at(8, 0, 0), values, np.nan)
    result = run(fleet(series), configured(context={"refresh": "1000d"})).pipeline.context.fleets["default"]
    assert result.profiles.refreshed < fleet(series).time[at(8, 0, 0) * len(series)]
    kinds = [{name.replace("new-", "").partition("-")[0] for name in each.members} for each in describe("", result)]
    assert sorted(map(tuple, kinds)) == [("day",), ("night",)]
    assert len(result.members) == 10


def test_a_sensor_that_changes_its_ways_changes_profile_and_names_stay():
    series = two_kinds(12)
    series["day-0"][at(4, 0, 0) :] = night_shift(8, 9)
    before, after = groups({name: values[: at(4, 0, 0)] for name, values in series.items()}), groups(series)
    [night] = [name for name, members in before.items() if "night-0" in members]
    assert before.keys() == after.keys()
    assert after[night] == ["day-0", *before[night]]


def test_prediction_is_the_conditional_gaussian():
    random, learn, predict = np.random.default_rng(0), njit(gaussians.learn), njit(gaussians.predict)
    samples = random.standard_normal((5000, 3)) @ np.array([[1, 0.5, 0.3], [0, 2, -1], [0, 0, 1.5]]) + [1, 20, 3]
    cells, chosen = np.zeros(gaussians.CELLS, gaussians.CELL), gaussians.cells_for(0, 0)

    def features(usual, covariate, departure):
        x = np.full(gaussians.FEATURES, np.nan)
        x[[gaussians.ONE, gaussians.USUAL, gaussians.FIRST_COVARIATE, gaussians.DEPARTURE]] = (
            1,
            usual,
            covariate,
            departure,
        )
        return x

    for sample in samples:
        learn(cells, chosen, features(*sample), 1.0, 0)
    mean, spread = predict(cells, chosen, features(2, 17, 0), np.empty((gaussians.FEATURES,) * 2))
    centre, covariance = samples.mean(axis=0), np.cov(samples.T)
    slopes = np.linalg.solve(covariance[:2, :2], covariance[:2, 2])
    assert mean == pytest.approx(centre[2] + slopes @ ([2, 17] - centre[:2]), abs=0.04)
    assert spread == pytest.approx(np.sqrt(covariance[2, 2] - slopes @ covariance[:2, 2]), rel=0.01)
