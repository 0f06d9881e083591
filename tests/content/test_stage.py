import numpy as np
import pytest

from sensieve.content.stage import ContentStage
from sensieve.core.times import HOUR, SECOND
from sensieve.protocol import candidates
from signals import MONDAY, at, configured, fleet, noise, office, saved

GAUSSIAN = configured(detector="gaussian")


def test_missing_late_and_repeated_readings_are_counted_and_change_nothing():
    values, times = list(noise(200)), list(MONDAY + SECOND * np.arange(200))
    clean = ContentStage(GAUSSIAN).process(fleet({"a": values}, times=times))
    values[100:100] = [np.nan, np.inf, 3.4e38, 99.0, 99.0]
    times[100:100] = [times[100]] * 3 + [times[99], times[50]]
    dirty = ContentStage(GAUSSIAN).process(fleet({"a": values}, times=times))
    assert dirty.skipped == {"missing": 3, "duplicate": 1, "late": 1}
    np.testing.assert_array_equal(dirty.readings["score"], clean.readings["score"])


def test_the_first_matching_rule_wins():
    rules = [{"match": "pump-*", "threshold": 2.0}, {"match": "p*", "threshold": 3.0}]
    batch = fleet({name: noise(100) for name in ("pump-1", "pipe", "Pump-2")})
    last = ContentStage(configured(detector="gaussian", sensors=rules)).process(batch).readings[-3:]
    np.testing.assert_allclose((last["upper"] - last["expected"]) / last["scale"], [2, 3, 4])


def test_weighted_candidates_are_a_small_unbiased_sample():
    [block] = ContentStage(GAUSSIAN).process(fleet({"a": noise(40_000)}, SECOND)).blocks
    rows = block.scored()
    assert len(rows) < 0.25 * 40_000
    assert rows["weight"].sum() == pytest.approx(40_000, rel=0.02)
    assert np.average(rows["value"] ** 2, weights=rows["weight"]) == pytest.approx(1, abs=0.05)


def test_fleet_comes_from_the_table_then_the_reading_then_the_default():
    config = configured({"a": {"site": "table"}, "d": {"site": "north", "fleet": "pumps"}})
    contexts = {"a": {"site": "reading"}, "b": {"site": "reading"}}
    batch = fleet({name: noise(400) for name in "abcd"}, context=lambda name, _: contexts.get(name))
    fleets = {block.fleet: set(block.ids) for block in ContentStage(config).process(batch).blocks}
    assert fleets == {"table": {"a"}, "reading": {"b"}, "default": {"c"}, "pumps": {"d"}}


def test_each_sensor_keeps_its_own_clock():
    config = configured({"tokyo": {"timezone": "Asia/Tokyo"}}, timezone="America/New_York")
    scored = ContentStage(config).process(fleet({"tokyo": [1.0], "other": [1.0]})).readings
    assert ((scored["local"] - scored["time"]) // HOUR).tolist() == [9, -5]


def test_a_fault_is_not_next_weeks_usual_but_a_new_habit_is():
    values = office(8)
    values[at(4, 1, 3)] = 900
    values[at(4, 2, 3) :: 168] = 900
    usual = ContentStage(GAUSSIAN).process(fleet({"a": values})).readings["usual"]
    assert usual[at(5, 1, 3)] == pytest.approx(100, abs=10)
    assert usual[at(6, 2, 3)] == pytest.approx(900, abs=10)


def test_a_checkpoint_holds_only_what_changed():
    stage, store = ContentStage(GAUSSIAN), {}
    stage.process(fleet({f"s{n}": [1.0] for n in range(2000)}))
    whole = sum(map(len, saved(stage, store).values()))
    stage.process(fleet({"s7": [2.0]}, start=MONDAY + HOUR))
    assert sum(map(len, stage.take_changes().values())) < whole / 100
    assert stage.take_changes() == {}


def test_a_large_block_is_split_into_records_that_kafka_takes():
    [block] = ContentStage(configured(context={"sample_every": 1})).process(fleet({"a": noise(30_000)})).blocks
    records = list(candidates.encode(block))
    parts = [candidates.decode(record) for record in records]
    assert len(records) > 1
    assert max(map(len, records)) <= candidates.MAX_BLOCK_BYTES
    assert b"".join(part.rows.data for part in parts) == block.rows.data
    assert b"".join(part.summaries.data for part in parts) == block.summaries.data
    assert [part.clock == block.clock for part in parts] == [False] * (len(parts) - 1) + [True]


def test_a_missing_first_reading_does_not_decide_the_fleet():
    batch = fleet({"a": [np.nan, 1.0]}, context=lambda _, index: {"site": "north"} if index else None)
    assert [block.fleet for block in ContentStage(GAUSSIAN).process(batch).blocks] == ["north"]
