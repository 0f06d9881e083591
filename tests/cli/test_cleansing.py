"""The cleansed stream, in `--scores` and in Kafka."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest

from deployment import by_sensor, json_lines, sensieve
from signals import load_and_heat, noise, stamp

DRM = '[[sensors]]\nmatch = "demand"\ndetector = "drm"\ncovariates = ["temperature"]\n'
NUMBERS = ["value", "expected", "score", "cleansed", "next_forecast"]


def write(name, hours, **columns):
    cells = (
        ["" if np.isnan(column[hour]) else repr(float(column[hour])) for column in columns.values()] for hour in hours
    )
    lines = (",".join([stamp(hour), *row]) for hour, row in zip(hours, cells, strict=True))
    Path(name).write_text("\n".join([",".join(["timestamp", *columns]), *lines]))
    return name


def scores(*files):
    result = sensieve("detect", *files, "--scores", "scores.csv")
    with open("scores.csv") as file:
        rows = [
            row | {key: float(row[key]) if row.get(key) else None for key in NUMBERS} for row in csv.DictReader(file)
        ]
    return rows, by_sensor(json_lines(result.stdout))


@pytest.fixture
def utility():
    true, heat = load_and_heat(2000)
    load = true.copy()
    load[[900, 1500]], load[[50, 1600, 1601]], heat[1700:1710] = true[[900, 1500]] * 1.3, np.nan, np.nan
    return true, {"demand": load, "temperature": heat, "other": np.where(np.arange(2000) == 1600, np.nan, noise(2000))}


def test_flagged_and_missing_loads_are_replaced_by_the_forecast(utility):
    true, columns = utility
    Path("sensieve.toml").write_text(DRM)
    rows = scores(write("load.csv", range(2000), **columns))[0]
    demand, other = ([row for row in rows if row["sensor_id"] == name] for name in ("demand", "other"))
    assert [row["timestamp"] for row in demand] == [stamp(hour) for hour in range(2000)]
    assert [demand[50][key] for key in NUMBERS] == [None] * 5  # missing during the warm-up
    replaced = [hour for hour, row in enumerate(demand) if row["cleansed"] != row["value"]]
    assert [hour for hour in replaced if hour > 800] == [900, 1500, 1600, 1601]
    for hour in 900, 1500, 1600, 1601:
        assert demand[hour]["cleansed"] == demand[hour]["expected"] == pytest.approx(true[hour], rel=0.03)
        assert demand[hour]["next_forecast"] == pytest.approx(true[hour + 1], rel=0.04)
    assert (len(other), {row["next_forecast"] for row in other}) == (1999, {None})


def test_without_cleansing_the_scores_keep_their_six_columns(utility):
    Path("sensieve.toml").write_text(DRM + "cleanse = false")
    assert len(scores(write("load.csv", range(2000), **utility[1]))[0]) == 1997 + 1999
    assert Path("scores.csv").read_text().startswith("sensor_id,timestamp,value,expected,score,cleansed\n")


def test_a_meters_missing_and_next_readings_are_registers():
    register = 5000 + np.cumsum(10 + noise(600) / 10)
    Path("sensieve.toml").write_text("[[sensors]]\ncleanse = true")
    rows = scores(
        write("meter.csv", range(600), meter=np.where(np.isin(np.arange(600), [500, 501]), np.nan, register))
    )[0]
    by_time = {row["timestamp"]: row for row in rows}
    for hour in range(499, 504):
        assert by_time[stamp(hour)]["cleansed"] == pytest.approx(register[hour], abs=1)
        assert by_time[stamp(hour)]["next_forecast"] == pytest.approx(register[hour + 1], abs=1)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ("robust = true", "sets robust, which auto does not have; it is for vanilla, drm"),
        ('detector = "vanilla"\nprobability = 0.01', "a fixed band has no probability"),
    ],
)
def test_an_option_that_would_do_nothing_is_refused(rule, message):
    Path("sensieve.toml").write_text(f"[[sensors]]\n{rule}")
    assert message in sensieve("detect", "none.csv", status=2).stderr


@pytest.mark.parametrize(("engine", "detector"), [("librdkafka", "drm"), ("faust", "drm-robust")])
def test_the_topic_holds_what_the_scores_do_through_a_restart_and_a_kill(
    engine, detector, deployment, utility, apache_kafka
):
    deployment.configure(DRM.replace("drm", detector))
    columns = {name: utility[1][name] for name in ("demand", "temperature")}
    files = [write(f"{start}.csv", range(start, start + 500), **columns) for start in range(0, 2000, 500)]
    rows, alerts = scores(*files)
    content, _ = deployment.start_both("--engine", engine)
    for file, end in zip(files, [None, deployment.stop, deployment.kill, None], strict=True):
        before = content.metric("records_total") or 0
        sensieve("publish", file)
        deployment.wait(lambda c=content, n=before: c.metric("records_total") == n + 500)
        if end:
            end(content)
            content = deployment.start("content", "--engine", engine)
            deployment.drain()
    deployment.drain()
    assert deployment.alerts() == alerts != []
    records = [json.loads(value) for value in dict.fromkeys(record.value for record in deployment.read("cleansed"))]
    assert [{key: record[key] for key in rows[0]} for record in records] == rows
    assert records[1600]["next_timestamp"] == stamp(1601)
