"""Floors under the published figures. They need the public data; see docs/reference/benchmarks.md."""

import pytest

import batteries
import datasets
import dodgers
import fleet
import forecasts
import insert_faults
import load
import machines
import nab
import surge
from public_data import require_public_data


def setup_module():
    require_public_data()


@pytest.mark.parametrize(
    ("detector", "name", "least_alone", "least"),
    [
        pytest.param("gaussian", "campus_a", 0.45, 0.7, marks=pytest.mark.long),
        pytest.param("gaussian", "campus_b", 0.45, 0.65, marks=pytest.mark.long),
        pytest.param("auto", "campus_a", 0.79, 0.85, marks=pytest.mark.long),
        ("auto", "campus_b", 0.75, 0.82),
    ],
)
def test_context_catches_more_faults_than_the_detector_alone(detector, name, least_alone, least):
    alone, both = (fleet.measure(name, detector, context=c).at_rate().caught.mean() for c in (False, True))
    assert least_alone <= alone < both
    assert both >= least


@pytest.mark.parametrize("mode", [pytest.param("apply", marks=pytest.mark.long), "draw"])
def test_the_script_gives_the_published_faults(mode, capsys, tmp_path):
    insert_faults.main([mode, str(tmp_path), "--seed", "1"])
    assert capsys.readouterr().out.count("identical to the published file") == 3


def test_a_campus_wide_surge_is_a_fleet_alert_and_few_others():
    (alone, _, _), (both, _, with_fleet_alert) = (surge.measure("campus_b", context=c) for c in (False, True))
    assert both <= alone / 10
    assert with_fleet_alert == 8


def test_rush_hour_is_cleared_and_night_traffic_confirmed():
    flags, cleared, inserted, fired = dodgers.measure()
    assert cleared >= 0.95 * flags > 100
    assert fired == inserted > 10


def test_nab():
    assert nab.best(nab.measure(nab.alerts_of("auto"))).score >= 70


@pytest.mark.long
def test_every_dying_battery_alerts_and_none_floods():
    motes = batteries.measure()
    assert len(motes) == 9
    assert all(mote.around >= 1 and mote.after <= 30 for mote in motes)


@pytest.mark.parametrize(
    ("rule", "p", "k", "most"),
    [
        pytest.param(
            {"detector": "vanilla", "threshold": load.NOTHING_FLAGGED}, 0, 0, (0, 0, 3.5), marks=pytest.mark.long
        ),
        ({"detector": "drm", "threshold": load.NOTHING_FLAGGED}, 0, 0, (0, 0, 0.9)),
        ({"detector": "drm-robust"}, 5, 10, (2, 1, 0.6)),
        pytest.param({"detector": "drm-robust"}, 5, -10, (2, 1, 0.6), marks=pytest.mark.long),
        ({"detector": "drm-robust"}, 50, 10, (5, 6, 1.23)),
    ],
)
def test_the_load_detectors_rates_and_errors_through_detect(rule, p, k, most):
    assert (load.through_detect(p, k, **rule)[0] <= most).all()


def test_the_default_for_machines_on_skab():
    runs = list(datasets.skab())
    labels = [labels[machines.WARMUP :] for *_, labels in runs]
    f1, false_alarms, _ = machines.measures(machines.skab_flags("auto", runs), labels)
    assert (f1 >= 0.8, false_alarms <= 0.15) == (True, True)


def test_svr_is_no_worse_than_persistence_and_gpr_beats_arima():
    mast = forecasts.series("wind/mast_1min.csv", "wind_speed_ms")
    ours, simple = forecasts.one_step(mast, 3024, detector="svr")[0], forecasts.persistence(mast, 3024)
    assert ours.mape_of_mean <= 1.02 * simple.mape_of_mean
    yearly = [forecasts.series("renewables/china_mtoe.csv", name) for name in forecasts.RENEWABLES]
    assert sum(forecasts.one_step(each, 10, detector="gpr")[0].mape for each in yearly) / 5 < 11.7


def test_a_turbines_stops_are_found_and_its_calms_are_quiet():
    result = forecasts.stops()
    assert (result["found"] >= 0.95 * result["stops"] > 30, result["flagged in calms"]) == (True, 0)
