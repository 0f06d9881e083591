"""The forecasts as detectors; tests/detectors/test_every_detector.py has what they share with the others."""

import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from deployment import by_sensor, json_lines, sensieve
from sensieve.content.stage import ContentStage
from sensieve.core.times import DAY, MINUTE
from signals import configured, fleet, noise, one, run, turbine, write_long


def judged_turbine(wind, power, **rule):
    batch = fleet({"a": power}, 10 * MINUTE, lambda _, index: {"wind_speed": wind[index]})
    return run(batch, configured(sensors=[{"detector": "power-curve", **rule}]))


@pytest.mark.parametrize("table", [False, True])
def test_a_stop_and_a_derating_alert_and_calms_storms_and_a_lost_anemometer_do_not(table):
    wind = turbine(4000)[0]
    wind[2000:2300], wind[2500:2520], wind[2520:2530], wind[3000:3020], wind[3500:3520] = 1.5, 27, 21, 9, 14
    power = turbine(0, wind)[1] * (1 + 0.03 * noise(4000))
    power[2520:2530], power[3000:3020], power[3500:3520] = 0, 0, 1000
    wind[2700:2750] = np.nan
    np.savetxt("curve.csv", np.c_[turbine(0, np.arange(26.0))], "%g", ",", header="Wind (m/s),Power (kW)", comments="")
    result = judged_turbine(wind, power, curve="curve.csv" if table else None)
    assert result.raised == [3000, 3500]
    assert [alert.reason.partition(":")[0] for alert in result.firing] == [
        "Stopped in a wind of 9",
        "Low power in a wind of 14",
    ]


def test_a_long_stop_is_not_learned_and_the_unit_of_wind_does_not_matter():
    wind, power = turbine(6000)
    power[2000:] = 0
    for unit in 1, 3.6:
        scores = judged_turbine(unit * wind, power).readings["score"]
        assert (scores[2000:][(wind[2000:] > 7) & (wind[2000:] < 18)] >= 1).all()


def test_a_loggers_fault_during_the_warm_up_is_forgotten():
    wind, power = turbine(3000)
    wind[50:59], power[50:59] = 8, 9_999_999
    assert [row for row in judged_turbine(wind, power).raised if row > 400] == []


def test_the_wind_is_found_by_its_usual_name():
    wind, power = turbine(1000)
    wind[900], power[900] = 10, 0
    np.savetxt(
        "in.csv",
        np.c_[1e9 + 600 * np.arange(1000), power, wind],
        "%.12g",
        ",",
        header="time,kw,wind_speed",
        comments="",
    )
    assert [
        alert["value"] for alert in json_lines(sensieve("detect", "in.csv", "--detector", "power-curve").stdout)
    ] == [0, 0]


def test_gpr_is_quiet_on_a_sensor_that_has_come_to_rest():
    assert (one(np.r_[5 + 0.1 * noise(200), np.zeros(200)], detector="gpr").readings["score"][230:] < 1).all()


def test_gpr_follows_a_yearly_series_and_flags_its_break():
    values = 10 * 1.25 ** np.arange(20) * (1 + 0.01 * noise(20))
    values[17] *= 0.6
    assert one(values, times=365 * DAY * np.arange(20), detector="gpr").raised == [17]


@pytest.mark.parametrize(("detector", "first"), [("svr", 128), ("gpr", 66)])
def test_a_background_fit_holds_up_nothing_until_its_reading_and_changes_no_score(detector, first):
    config, batch = configured(detector=detector), fleet({"a": turbine(300)[0]})
    gate = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        stage = ContentStage(config, start=lambda fit: pool.submit(lambda: gate.wait(600) and fit()).result)
        gate.set()
        parts = [stage.process(batch[: first - 1]).readings]
        gate.clear()
        parts.append(stage.process(batch[first - 1 : first + 4]).readings)
        began = stage.sensors.states[parts[0]["detector"][0]].rows["fit_began"][0]
        gate.set()
        parts.append(stage.process(batch[first + 4 :]).readings)
    assert began == first
    assert np.concatenate(parts).tobytes() == ContentStage(config).process(batch).readings.tobytes()


def test_alerts_through_kafka_across_a_kill_in_mid_fit_equal_those_of_detect(deployment):
    names = "svr", "gpr", "power-curve"
    deployment.configure("".join(f'[[sensors]]\nmatch = "{name}"\ndetector = "{name}"\n' for name in names))
    wind, power = turbine(700)
    wind[600], power[600] = 10, 0
    series = {
        "svr": wind + 40 * (np.arange(700) == 400),
        "gpr": 50 + noise(700) + 30 * (np.arange(700) == 500),
        "power-curve": power,
    }
    batch = fleet(series, 10 * MINUTE, lambda _, index: {"wind_speed": wind[index]})
    files = [write_long(Path(f"{n}.csv"), part) for n, part in enumerate((batch[: 3 * 266], batch[3 * 266 :]))]
    expected = by_sensor(json_lines(sensieve("detect", *files).stdout))
    assert {alert["detector"] for alert in expected} == set(names)
    content, _ = deployment.start_both()
    sensieve("publish", files[0])
    deployment.drain()
    deployment.kill(content)
    deployment.start("content")
    sensieve("publish", files[1])
    deployment.drain()
    assert deployment.alerts() == expected
