"""Floors under the published figures. They need the public data; see docs/benchmarks.md."""

import pytest

import batteries
import datasets
import dodgers
import fleet
import nab

pytestmark = pytest.mark.skipif(not datasets.DATA.exists(), reason="the public data is absent; set SENSIEVE_DATA")


@pytest.mark.parametrize("name", ["campus_a", "campus_b"])
def test_context_catches_more_faults_than_the_gaussian_alone(name):
    readings, faults = datasets.campus(name)
    alone, both = (
        fleet.measure(readings, faults, "gaussian", context=c).at_rate().caught.mean() for c in (False, True)
    )
    assert both >= 0.65 > alone


def test_rush_hour_is_cleared_and_night_traffic_confirmed():
    flags, cleared, inserted, fired = dodgers.measure()
    assert cleared >= 0.95 * flags > 100
    assert fired == inserted > 10


@pytest.mark.parametrize(("name", "least"), [("campus_a", 0.79), ("campus_b", 0.75)])
def test_auto_alone_catches_most_faults(name, least):
    assert fleet.measure(*datasets.campus(name), "auto", context=False).at_rate().caught.mean() >= least


def test_nab():
    assert nab.best(nab.measure(nab.alerts_of("auto"))).score >= 70


def test_every_dying_battery_alerts_and_none_floods():
    motes = batteries.measure()
    assert len(motes) == 9
    assert all(mote.around >= 1 and mote.after <= 30 for mote in motes)
