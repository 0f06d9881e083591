"""Which readings make a machine's rows, and what becomes of the machine."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from msgspec import msgpack

import sensieve
from deployment import by_sensor, faust_too_if_long, json_lines
from deployment import sensieve as command
from sensieve.content.machines.samples import MOST_SAMPLES, Samples
from sensieve.content.stage import ContentStage
from sensieve.core.errors import SensieveError
from sensieve.core.times import DAY, HOUR, MINUTE, SECOND, rfc3339
from sensieve.engines.in_process import InProcessEngine
from sensieve.evaluation.events import Event, temporal_distances
from sensieve.formats.streams import own_json
from signals import MONDAY, configured, fleet, only, pump, rig, run, saved, write_long

RIG = configured(machines=[{"name": "rig"}])


def faulty(count=900, seed=0):
    channels = pump(count, seed)
    channels["flow"][700:760] += 3
    return channels


def arriving(batch, order):
    columns = {name: getattr(batch, name)[order] for name in ("sensor", "time", "value")}
    return replace(batch, **columns)


def scores(batch, config=RIG):
    return ContentStage(config).process(batch).readings["score"]


@pytest.mark.parametrize(
    ("sensor_id", "reported", "place"),
    [
        ("pump-1/flow", None, ("pump-1", "flow")),
        ("pump-1/speed (m/s)", None, ("pump-1", "speed (m/s)")),
        ("north/fan/flow", None, ("north/fan", "flow")),
        ("north/fan/rssi", None, None),
        ("FT-101", {"machine": "pump-2"}, ("pump-2", "FT-101")),
        ("listed", None, ("pump-3", "listed")),
        ("Power [kW]", None, ("turbine", "Power [kW]")),
        ("Wind (m/s)", None, ("turbine", "Wind (m/s)")),
        ("meter-7", None, None),
    ],
)
def test_a_channel_is_known_by_its_id_or_its_attribute(sensor_id, reported, place):
    rules = [{"name": "pump-*"}, {"name": "*/fan", "channels": ["flow"]}]
    rules.append({"name": "turbine", "channels": ["Wind*"], "when": "Power [kW] > 0"})
    assert configured({"listed": {"machine": "pump-3"}}, machines=rules).channel_of(sensor_id, reported) == place


@settings(max_examples=10, phases=[Phase.generate])
@given(st.integers(0, 100), st.sampled_from([0, 3 * SECOND, 40 * SECOND]))
def test_channels_that_come_in_any_order_with_stamps_apart_make_the_same_rows(seed, spread):
    batch, random = fleet(faulty(), MINUTE), np.random.default_rng(seed)
    offsets = np.sort(random.integers(0, spread + 1, 5))[batch.sensor] + random.integers(
        0, spread // 40 + 1, len(batch)
    )
    ticks = np.arange(len(batch)) // 5
    delays = random.random(5)[batch.sensor] + 0.9 * random.random(len(batch))  # each channel keeps its own order
    order = np.argsort(ticks + delays * (ticks > 3), kind="stable")
    apart = scores(arriving(replace(batch, time=batch.time + offsets * (ticks > 0)), order))
    np.testing.assert_array_equal(apart, scores(batch))


def test_a_channel_that_comes_in_bursts_is_waited_for_once_its_lag_is_known():
    batch = fleet(faulty(), MINUTE)
    ticks = np.arange(len(batch)) // 5
    late = arriving(batch, np.argsort(np.where(batch.sensor == 1, ticks // 10 * 10 + 9.5, ticks), kind="stable"))
    scored = ContentStage(RIG).process(late)
    assert scored.skipped["late"] <= 20
    assert np.flatnonzero(scored.readings["score"] >= 1)[0] in range(700, 705)


def test_a_slow_channel_is_held_and_a_dead_one_is_not_waited_for():
    batch = fleet(faulty(), MINUTE)
    ticks = np.arange(len(batch)) // 5
    result = run(only(batch, ((batch.sensor != 4) | (ticks % 10 == 0)) & ((batch.sensor != 3) | (ticks < 600))), RIG)
    assert len(result.readings) == 900
    [alert] = result.firing
    assert (alert.channels[0], alert.reason[-18:]) == ("flow", "1 channel missing.")
    assert "heat" in result.pipeline.content.sensors.machines.by_name["rig"].usual()


@pytest.mark.parametrize("wrong", [slice(2500, 2501), slice(2500, 2505)])
@pytest.mark.parametrize("ahead", [100 * DAY, 10**5 * DAY])
def test_a_stray_stamp_does_not_make_later_readings_late(wrong, ahead):
    batch = fleet(faulty(), MINUTE)
    batch.time[wrong] += ahead
    scored = ContentStage(RIG).process(batch, now=MONDAY + 300 * DAY)
    assert len(scored.readings) >= 898
    assert (scored.readings["score"][-190:-145] >= 1).all()


def test_planned_stops_are_neither_learned_nor_alerted():
    channels = faulty()
    for name in "power", "flow", "vibration", "pressure":
        channels[name][100:200] = channels[name][600:650] = 0
        channels[name][[200, 650]] *= 0.5 + 0.3 * (name == "flow")
    assert (
        rig(channels | {name: np.r_[pump(400)[name], each[400:]] for name, each in channels.items()}).raised[0] == 600
    )
    result = rig(channels, when="power > 0")
    assert (result.raised[0] in range(700, 705), len(result.firing)) == (True, 1)
    assert np.isnan(result.of("rig")["score"]).sum() == 400 + 100 + 8
    assert result.pipeline.content.sensors.machines.by_name["rig"].usual()["power"] > 90


def test_a_background_fit_holds_up_nothing_until_its_row_and_changes_no_score():
    config = configured(machines=[{"name": "rig", "channels": list(pump(1)), "detector": "iforest", "trees": 10}])
    batch, gate = fleet({"meter": pump(500)["heat"], **pump(500)}, MINUTE), threading.Event()
    with ThreadPoolExecutor(1) as pool:
        stage = ContentStage(config, start=lambda fit: pool.submit(lambda: gate.wait(600) and fit()).result)
        early = stage.process(batch[: 6 * 400]).readings
        gate.set()
        assert (len(early), stage.sensors.machines.by_name["rig"].progress.takes_effect) == (800, 400)
        rest = stage.process(batch[6 * 400 :]).readings
    np.testing.assert_array_equal(np.r_[early["score"], rest["score"]], scores(batch, config))


def test_samples_are_thinned_evenly_however_they_come():
    count = 5 * MOST_SAMPLES
    rows = np.arange(count, dtype=float)[:, None, None] * np.ones((3, 2))
    whole, parts, store = Samples({}), Samples({}), {}
    whole.add(np.arange(count), rows)
    for part in np.array_split(np.arange(count), 37):
        parts.add(part, rows[part])
        parts = Samples(saved(parts, store))
    assert parts.whole(2)[:, 0, 0].tolist() == whole.whole(2)[:, 0, 0].tolist() == list(range(0, count, 8))


def test_new_rules_retire_sensors_quietly_and_a_new_detector_fits_on_the_rows_that_were_kept():
    batch, store = fleet(faulty(1500), MINUTE), {}
    before = InProcessEngine(configured())
    list(before.run(batch[: 5 * 200]))
    second = InProcessEngine(RIG, saved(before.content, store), saved(before.context, {}))
    alerts = [alert for step in second.run(batch[5 * 200 : 5 * 1000]) for alert in step.alerts]
    assert {alert.kind for alert in alerts if alert.status == "firing"} == {"machine"}
    assert list(second.content.sensors.table.row_of) == ["rig"]
    third = ContentStage(configured(detector="pca", machines=[{"name": "rig"}]), saved(second.content, store))
    assert third.process(batch[5 * 1000 :]).readings["warm"].mean() > 0.9
    assert not any(
        name.startswith("machine/") for name in saved(ContentStage(configured(), saved(third, store)), store)
    )


def test_machines_expire_are_limited_and_refuse_a_newer_model():
    config, store = configured(machines=[{"name": "m*", "expire_after": "1d"}], limits={"machines": 2}), {}
    stage = ContentStage(config)
    first = stage.process(fleet({f"m{n}/a": pump(450)["flow"] for n in range(3)}, MINUTE))
    assert first.skipped == {"too_many_sensors": 450}
    stage.process(fleet({"m0/a": pump(200)["flow"]}, 15 * MINUTE, start=MONDAY + 8 * HOUR))
    assert {name.split("/")[1] for name in saved(stage, store) if name.startswith("machine/")} == {"m0"}
    store["machine/m0/model"] = msgpack.encode(msgpack.decode(store["machine/m0/model"]) | {"version": 99})
    with pytest.raises(SensieveError, match="version 99"):
        ContentStage(config, store)


def test_a_record_with_values_is_a_reading_of_each_channel():
    records = [b'[{"sensor_id":"p","timestamp":1,"values":{"a":1,"b":null}},{"sensor_id":"q","timestamp":1,"value":2}]']
    decoded = own_json.decode([*records, b'{"sensor_id":"p","timestamp":1,"values":{}}'], [0, 1], RIG)
    assert (decoded.batch.ids, decoded.batch.position.tolist()) == (["p/a", "p/b", "q"], [0, 1, 2])
    assert decoded.problems[1].cause == "wrong_shape"
    rows = pl.DataFrame(faulty()).iter_rows(named=True)
    readings = [{"sensor_id": "p", "timestamp": MONDAY + n * MINUTE, "values": row} for n, row in enumerate(rows)]
    result = sensieve.Pipeline({"machines": [{"name": "p*"}]}).push(readings)
    np.testing.assert_array_equal(result.scores["score"], rig(faulty()).of("rig")["score"])


def test_temporal_distances_are_those_of_the_papers_figure_3():
    events = [Event(0, hour * HOUR, hour * HOUR) for hour in (10, 20)]
    assert temporal_distances(events, np.array([12 * HOUR]), np.arange(30) * HOUR) == (2 + 8, 2)
    assert temporal_distances([Event(0, 0, 5 * HOUR)], np.array([HOUR, 6 * HOUR]), np.arange(30) * HOUR) == (0, 1)
    assert temporal_distances(events, np.zeros(0, int), np.arange(30) * HOUR) == (2 * 29, 0)


def test_the_commands_show_compare_and_warn_of_machines():
    write_long("in.csv", fleet(faulty(), MINUTE))
    Path("sensieve.toml").write_text(
        '[[machines]]\nname = "fan-*"\n[[machines]]\nname = "rig"\nwhen = "kw > 0"\ntrees = 20\n'
    )
    assert "sets trees, which auto does not have" in command("detect", "in.csv", status=2).stderr
    Path("sensieve.toml").write_text(Path("sensieve.toml").read_text() + 'detector = "iforest"')
    said = command("detect", "in.csv", "--detector", "auto", "--scores", "scores.csv").stderr
    assert ('channel of the machine "fan-*"' in said, 'no channel "kw"' in said) == (True, True)
    assert pl.read_csv("scores.csv", infer_schema_length=None)["health"][755] > 1
    [shown] = json_lines(command("explain", "rig", "in.csv").stdout)
    assert (list(shown["baseline"]), shown["detector"], shown["health"] > 0) == (list(pump(1)), "iforest", True)
    Path("labels.csv").write_text(f"start,end\n{rfc3339(MONDAY + 700 * MINUTE)},{rfc3339(MONDAY + 759 * MINUTE)}\n")
    results = {
        each["detector"]: each for each in json_lines(command("evaluate", "in.csv", "--labels", "labels.csv").stdout)
    }
    assert list(results) == ["auto", "pca", "kica-pca", "iforest", "eif"]
    assert [results["auto"][key] for key in ("events", "caught", "ttc_hours")] == [1, 1, 0]
    assert results["auto"]["td_hours"] < results["pca"]["td_hours"]


@faust_too_if_long
def test_alerts_through_kafka_across_a_kill_in_mid_fit_and_a_restart_equal_those_of_detect(engine, deployment):
    deployment.configure(
        '[[machines]]\nname = "fan"\nchannels = ["flow", "power"]\ndetector = "eif"\ntrees = 20\n'
        '[[machines]]\nname = "pump-*"'
    )
    machines = {name: faulty(seed=seed) for seed, name in enumerate(["fan", "pump-1", "pump-2"])}
    machines["pump-1"]["heat"][500:520] = np.nan
    batch = fleet({f"{name}/{key}": each for name, own in machines.items() for key, each in own.items()}, MINUTE)
    expected = by_sensor(json_lines(command("detect", write_long("all.csv", batch)).stdout))
    assert {alert["sensor_id"] for alert in expected if alert["kind"] == "machine"} == machines.keys()

    for number, (start, end) in enumerate([(0, 380), (380, 720), (720, 900)]):
        command("publish", write_long("part.csv", batch[15 * start : 15 * end]))
        workers = deployment.start_both("--engine", engine)
        deployment.drain()
        health = workers[0].series().get('machine_health{machine="pump-2"}')
        assert (health or 0) > 1 if number == 1 else not workers[0].metric("stray_sensors_total")
        deployment.stop(workers[1])
        deployment.stop(workers[0]) if number else deployment.kill(workers[0])
    assert deployment.alerts() == expected


def test_a_trained_machine_is_judged_from_its_first_live_record(deployment):
    deployment.configure('[[machines]]\nname = "pump-*"\nwarmup = "30d"')
    channels = faulty()
    command(
        "train", write_long("history.csv", fleet({f"pump-1/{key}": x[:690] for key, x in channels.items()}, MINUTE))
    )
    assert json_lines(command("explain", "pump-1").stdout)[0]["warming_up"] is False
    rows = list(enumerate(pl.DataFrame(channels).iter_rows(named=True)))[690:720]
    records = ({"sensor_id": "pump-1", "timestamp": MONDAY + n * MINUTE, "values": row} for n, row in rows)
    deployment.send(*(json.dumps(record).encode() for record in records))
    deployment.start_both()
    deployment.drain()
    assert [(alert["sensor_id"], alert["channels"][0]) for alert in deployment.alerts()] == [("pump-1", "flow")]
