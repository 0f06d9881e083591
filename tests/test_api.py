"""The names in `sensieve` itself."""

import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec import msgpack, to_builtins
from polars.testing import assert_frame_equal

import sensieve
from deployment import json_lines
from deployment import sensieve as command
from signals import noise, office

HOURS = pd.date_range("2026-03-09", periods=4 * 168, freq="h", tz="Europe/Paris")
PARIS = {"timezone": "Europe/Paris"}


@pytest.fixture(scope="module")
def wide():
    frame = pd.DataFrame({f"m{number}": office(4, number) for number in range(8)}, HOURS)
    frame.iloc[500, 0], frame.iloc[600:603, 1], frame.iloc[300, 2] = 400, 10, np.nan
    return frame


def long(wide):
    return (
        wide.rename_axis("timestamp")
        .reset_index()
        .melt("timestamp", var_name="sensor_id")
        .sort_values("timestamp", kind="stable")
    )


def in_polars(frame):
    return pl.DataFrame({name: column.tolist() for name, column in frame.items()})


def test_any_frame_gives_the_alerts_and_scores_of_the_command(wide):
    wide.to_csv("in.csv", index_label="timestamp")
    alerts = json_lines(command("detect", "in.csv", "--timezone", "Europe/Paris", "--scores", "scores.csv").stdout)
    scores = pd.read_csv("scores.csv", parse_dates=["timestamp"])
    assert {"m0", "m1"} <= {alert["sensor_id"] for alert in alerts}
    indexed = long(wide).astype({"sensor_id": "category", "value": "Float64"}).set_index(["timestamp", "sensor_id"])
    for frame in wide, wide.tz_localize(None), long(wide), indexed, indexed["value"]:
        result = sensieve.detect(frame, PARIS)
        assert (to_builtins(result.alerts), result.skipped) == (alerts, {"missing": 1})
        pd.testing.assert_frame_equal(result.scores, scores, check_dtype=False, rtol=1e-12)
    for frame in in_polars(long(wide)), in_polars(long(wide)).lazy():
        result = sensieve.detect(frame, PARIS)
        assert (to_builtins(result.alerts), result.scores["score"].max()) == (
            alerts,
            pytest.approx(scores["score"].max()),
        )


@settings(max_examples=8)
@given(cuts=st.lists(st.integers(0, 8 * len(HOURS)), max_size=5), whole_moments=st.booleans())
def test_pushing_in_any_parts_and_through_saves_gives_what_detect_does(wide, cuts, whole_moments):
    readings, pipeline, results = long(wide).to_dict("records"), sensieve.Pipeline(PARIS), []
    cuts = sorted(cut // 8 * 8 if whole_moments else cut for cut in cuts)
    for start, end in zip([0, *cuts], [*cuts, len(readings)], strict=True):
        results.append(pipeline.push(readings[start:end], more=not whole_moments))
        if whole_moments:
            pipeline = sensieve.Pipeline(PARIS, state=pipeline.save())
    results.append(pipeline.push([]))
    whole = sensieve.detect(in_polars(long(wide)), PARIS)
    assert [alert for result in results for alert in result.alerts] == whole.alerts
    assert_frame_equal(pl.concat(result.scores for result in results), whole.scores, check_exact=True)


def test_a_wrong_reading_is_named_and_none_of_its_push_is_taken():
    pipeline, good = sensieve.Pipeline(), {"sensor_id": "a", "timestamp": np.int64(60), "value": np.float32(1)}
    with pytest.raises(sensieve.InputError, match="reading 2: the time 'noon'"):
        pipeline.push([good, good | {"timestamp": "noon"}])
    assert (len(pipeline.push(good).scores), pipeline.push(good).skipped) == (1, {"duplicate": 1})
    assert pipeline.push(pd.DataFrame({"timestamp": [120], "sensor_id": ["a"], "value": [2.0]})).scores.shape == (1, 6)
    pipeline.push(good | {"timestamp": 180}, more=True)
    with pytest.raises(sensieve.InputError, match=r"push\(\[\]\)"):
        pipeline.save()


def test_the_first_frame_of_a_shape_settles_what_its_columns_are():
    first = pl.DataFrame({"time": [60, 60], "site": ["n", "s"], "kw": [1.5, 2.5], "volts": [np.nan] * 2}).fill_nan(None)
    pipeline = sensieve.Pipeline()
    assert pipeline.push(first).scores["sensor_id"].to_list() == ["n/kw", "s/kw"]
    later = pl.DataFrame({"time": [120], "site": ["n"], "kw": [1.5], "volts": [230.0]})
    assert sensieve.Pipeline(state=pipeline.save()).push(later).scores["sensor_id"].to_list() == ["n/kw", "n/volts"]
    assert sensieve.Pipeline(id_column="site", value_column="kw").push(later).scores["sensor_id"].to_list() == ["n"]


def test_less_usual_frames_and_dictionaries_keep_their_sensors_and_times():
    days = pd.date_range("2026-01-05", periods=3)
    stacked = pd.Series(noise(6), pd.MultiIndex.from_product([days, [7, 8]]))
    assert sensieve.detect(stacked).scores["sensor_id"].unique().tolist() == ["7", "8"]
    split = sensieve.detect(pd.DataFrame({"date": days, "time": pd.Timedelta("9h"), "^a$": noise(3)})).scores
    assert (split["timestamp"].dt.hour.tolist(), split["sensor_id"][0]) == ([9] * 3, "(^a$)")
    both = {"sensor_id": "a", "timestamp": 60, "value": 1, "values": {"x": 2}, "context": {"site": pd.NA}}
    assert sensieve.Pipeline().push(both).scores["sensor_id"].to_list() == ["a/x", "a"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sensieve.detect(pl.DataFrame({"day": ["03/04/2026", "03/05/2026"], "a": [1, 2]})), "date_order"),
        (lambda: sensieve.detect(pd.DataFrame({"a": noise(50), "b": noise(50, 1)})), "time_column"),
        (
            lambda: sensieve.detect(pd.DataFrame({"a": 3e4 + 0.5 * np.arange(50) + noise(50) / 3, "b": 1})),
            "time_column",
        ),
        (lambda: sensieve.Pipeline(sensors=pd.DataFrame()), "not a DataFrame"),
        (lambda: sensieve.Pipeline(sensors={"a": "north"}), "must be a dictionary"),
        (lambda: sensieve.detect("meters.csv"), "give a pandas or polars frame"),
        (lambda: sensieve.Pipeline({"timezon": "UTC"}), 'did you mean "timezone"'),
        (lambda: sensieve.Pipeline(sensors={"a": {"timezone": "Mars"}}), "unknown time zone"),
        (lambda: sensieve.Pipeline(detector=sensieve.Detector), "with predict and learn"),
        (lambda: sensieve.Pipeline(state=b"junk"), "not from Pipeline.save"),
        (
            lambda: sensieve.Pipeline(state=msgpack.encode(msgpack.decode(sensieve.Pipeline().save()) | {"format": 9})),
            "format 9",
        ),
        (lambda: sensieve.Pipeline(state=msgpack.encode({"format": 9, "new_field": 1})), "format 9.*upgrade"),
    ],
)
def test_errors_name_arguments_and_not_options(call, message):
    with pytest.raises(sensieve.InputError, match=message) as error:
        call()
    assert "--" not in str(error.value)


class ByHour(sensieve.Detector):
    state_size, warmup = 24, 24

    def predict(self, state, time):
        return (state[time.hour], 1.0) if time.hour else (math.nan, math.nan)

    def learn(self, state, time, value):
        state[time.hour] = value


class Last(sensieve.Detector):
    state_size, warmup = 1, 2

    def predict(self, state, time):
        return state[0], 1.0

    def learn(self, state, time, value):
        state[0] = 1 / value


def test_a_detector_of_ones_own_gets_local_time_and_keeps_its_state_until_it_is_replaced():
    series = pd.Series(10.0 * HOURS.hour + 0.1 * noise(len(HOURS)), HOURS, name="a")
    series.iloc[-2] += 40
    first = sensieve.Pipeline(PARIS, detector=ByHour)
    assert first.push(series[:-3]).alerts == []
    [alert] = sensieve.Pipeline(PARIS, detector=ByHour, state=first.save()).push(series[-3:]).alerts
    assert (alert.detector.rpartition(".")[2], alert.value) == ("ByHour", series.iloc[-2])
    other = sensieve.Pipeline(PARIS, detector=Last, state=first.save()).push(series[-3:])
    assert other.scores["score"].isna().tolist() == [True, True, False]


def test_a_detector_that_fails_is_named_with_the_reading():
    with pytest.raises(sensieve.SensieveError, match=r'Last" failed on 0\.0 at 1970-01-01 00:01'):
        sensieve.Pipeline(detector=Last).push([{"sensor_id": "a", "timestamp": 60, "value": 0}])


def test_the_command_line_does_not_pay_for_the_api():
    code = "import sys, sensieve.cli.main; print(sorted({'numpy', 'polars'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout.strip() == b"[]"
    assert all(getattr(sensieve, name).__name__ == name for name in sensieve.__all__)
    assert (Path(sensieve.__file__).parent / "py.typed").exists()
