import numpy as np
import pytest

from sensieve.content.stage import ContentStage
from sensieve.core.times import DAY, HOUR, MINUTE, SECOND
from sensieve.protocol.news import SILENT
from sensieve.protocol.records import Batch
from signals import MONDAY, configured, daily, fleet, noise, one, only, run, saved, stamp


def silent(blocks):
    return [i for block in blocks for i, row in zip(block.ids, block.scored(), strict=True) if row["event"] == SILENT]


@pytest.mark.parametrize(("age", "reported"), [(0, ["a"]), (DAY, [])])
def test_the_wall_clock_reports_a_live_stream_that_stops_but_not_the_end_of_a_replay(age, reported):
    config, now = configured(), MONDAY + 99 * SECOND + age
    stage = ContentStage(config)
    stage.process(fleet({"a": noise(100)}, SECOND), now=now)
    stage = ContentStage(config, saved(stage, {}))
    assert silent(stage.idle(now + 29 * SECOND)) == []
    assert silent(stage.idle(now + 31 * SECOND)) == reported
    assert silent(stage.idle(now + 60 * SECOND)) == []


def test_a_nightly_pause_is_learned():
    times = MONDAY + 10 * MINUTE * np.arange(144 * 12)
    times = times[times % DAY < 14 * HOUR]
    assert [alert.kind for alert in one(noise(len(times)), times=times).firing] == ["silent"] * 3


def test_a_gateway_that_uploads_late_is_learned():
    batch = fleet({"prompt": noise(1200), "late": noise(1200, 1)}, MINUTE)
    arrival = np.where(batch.sensor == 1, (batch.time // HOUR + 1) * HOUR, batch.time)
    stage, reported = ContentStage(configured()), []
    for moment in np.unique(arrival):
        reported += silent(stage.process(only(batch, arrival == moment)).blocks)
    assert reported == []
    assert silent(stage.process(fleet({"prompt": noise(180)}, MINUTE, start=MONDAY + 20 * HOUR)).blocks) == ["late"]


def test_a_sensor_whose_clock_is_years_ahead_silences_nobody():
    batch = fleet({"right": noise(300), "also right": noise(300, 2), "wrong": noise(300, 1)}, MINUTE)
    batch.time[(batch.sensor == 2) & (batch.time > MONDAY + HOUR)] += 3650 * DAY
    scored = ContentStage(configured()).process(batch, now=MONDAY + 5 * HOUR)
    assert (scored.skipped, silent(scored.blocks)) == ({"future": 239}, ["wrong"])


def test_ids_that_appear_once_expire_and_their_rows_are_used_again():
    stage = ContentStage(configured())
    for month in range(12):
        times = MONDAY + 30 * DAY * month + MINUTE * np.arange(1000)
        stage.process(
            Batch([f"{month}-{n}" for n in range(1000)], np.arange(1000), times, noise(1000), np.arange(1000))
        )
    assert len(stage.sensors.table) == 2000
    assert len(stage.sensors.table.rows) < 5000


def test_a_sensor_that_returns_after_its_expiry_starts_afresh_in_any_batch():
    series = {"back": 20 + noise(1700), "stays": 20 + noise(1700, 1)}
    series["back"][300:1500] = np.nan
    whole, split = run(fleet(series)), run(fleet(series), batch_size=100)
    assert np.isnan(whole.of("back")["score"][300:400]).all()
    assert (whole.alerts, whole.readings.tobytes()) == (split.alerts, split.readings.tobytes())


def test_yearly_series_do_not_expire_between_their_readings():
    result = run(fleet({f"s{n}": noise(20, n) for n in range(6)}, 365 * DAY, start=0))
    assert result.readings["count"][-6:].tolist() == [20] * 6


def test_resting_at_zero_or_on_a_coarse_scale_is_not_stuck():
    solar, thermometer = np.maximum(daily(4000) - 103, 0), np.round(daily(4000) / 4)
    assert [a.kind for values in (solar, thermometer) for a in one(values).firing if a.kind == "stuck"] == []


@pytest.mark.parametrize(
    ("rule", "kinds"),
    [
        ({}, ["stuck", "silent"]),
        ({"stuck_after": "never", "silent_after": "never"}, []),
        ({"stuck_after": 20, "silent_after": "1h"}, ["silent"]),
    ],
)
def test_a_rule_can_set_or_switch_off_the_limits(rule, kinds):
    values = noise(1000)
    values[500:515], values[700:720] = 0.1, np.nan
    assert [alert.kind for alert in one(values, **rule).firing] == kinds


@pytest.mark.parametrize("detector", ["auto", "gaussian"])
@pytest.mark.parametrize(("direction", "raised"), [("up", [700]), ("down", [800]), ("both", [700, 800])])
def test_a_rule_can_choose_the_direction(detector, direction, raised):
    values = noise(1000)
    values[[700, 800]] = 9, -9
    assert one(values, HOUR, detector=detector, direction=direction).raised == raised


def test_a_hard_limit_holds_in_warm_up_and_for_values_that_have_become_usual():
    values = 50 + noise(1500)
    values[3], values[600:1400] = 20, values[600:1400] + 20
    early, lasting = (alert for alert in one(values, min=40, max=60).alerts if alert.status == "resolved")
    assert (early.raised_at, early.expected) == (stamp(3, 5 * MINUTE), None)
    assert early.reason == "Out of limits: 20, below the limit of 40."
    assert (lasting.raised_at, lasting.upper) == (stamp(600, 5 * MINUTE), 60)
    assert lasting.ended_at >= stamp(1399, 5 * MINUTE)


def test_a_sensor_that_keeps_relapsing_is_no_flood():
    values = 50 + noise(3000)
    values[1000::20] = 70
    values[2510] = 500
    *relapses, worse = one(values, max=60).raised
    assert 3 <= len(relapses) <= 6
    assert worse == 2510


def test_a_meter_that_gave_no_usage_yet_expires_on_time():
    rules = [{"match": "meter", "cumulative": True, "expire_after": "1d"}, {"silent_after": "never"}]
    series = {"meter": np.full(200, np.nan), "other": noise(200)}
    series["meter"][20] = 5
    stage, batch = ContentStage(configured(sensors=rules)), fleet(series)
    for start in range(0, len(batch), 20):
        stage.process(batch[start : start + 20])
    assert list(stage.sensors.table.row_of) == ["other"]


def test_fleets_of_ids_that_appear_once_go_with_them():
    stage, ids = ContentStage(configured()), [f"once-{n}" for n in range(500)]
    once = Batch(
        ids, np.arange(500), np.full(500, MONDAY), noise(500), np.arange(500), [{"site": name} for name in ids]
    )
    stage.process(once, now=MONDAY)
    for days in 39, 41, 42:
        stage.process(fleet({"stays": [days]}, start=MONDAY + days * DAY), now=MONDAY + days * DAY)
        stage.idle(MONDAY + days * DAY)
        assert len(stage.sensors.table) == (501 if days == 39 else 1)
    assert stage.sensors.fleets.names == ["default"]
    assert ContentStage(configured(), saved(stage, {})).sensors.fleets.names == ["default"]


def test_a_stamp_weeks_ahead_does_not_hide_another_sensors_silence():
    stage, now = ContentStage(configured()), MONDAY + 100 * MINUTE
    stage.process(fleet({"wrong clock": noise(5)}, MINUTE, start=now + 20 * DAY), now=MONDAY)
    for minute in range(100):
        stage.process(fleet({"a": [minute % 3]}, start=MONDAY + minute * MINUTE), now=MONDAY + minute * MINUTE)
    [block] = stage.process(fleet({"wrong clock": [1]}, start=now + 21 * DAY), now=now + 10 * MINUTE).blocks
    assert (block.ids, block.scored()["event"].tolist()) == (["a"], [SILENT])
