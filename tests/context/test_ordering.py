"""Neither partitions, batches, repeats nor restarts change the alerts."""

from itertools import pairwise

import numpy as np
import pytest
from msgspec import structs

from sensieve.config import Config
from sensieve.content.stage import ContentStage
from sensieve.context.stage import ContextStage
from sensieve.core.times import DAY, SECOND
from sensieve.demo.simulation import simulate
from sensieve.engines.in_process import InProcessEngine
from sensieve.protocol.candidates import Progress
from signals import at, configured, fleet, noise, only, run, saved, stamp

WAIT = 10 * SECOND


def in_order(alerts):
    return sorted(alerts, key=lambda alert: alert.sensor_id or alert.fleet)


@pytest.mark.parametrize("batch_size", [7, 1000])
def test_batch_size_changes_nothing(batch_size):
    readings = simulate()[0]
    whole, split = run(readings), run(readings, batch_size=batch_size)
    assert split.alerts == whole.alerts
    assert split.readings.tobytes() == whole.readings.tobytes()


@pytest.mark.parametrize(("sources", "seed"), [(1, 0), (4, 1), (4, 2), (32, 3)])
def test_any_interleaving_with_replays_and_restores_gives_the_same_alerts(sources, seed):
    random, readings = np.random.default_rng(seed), simulate()[0]
    readings.value[(readings.sensor == 1) & (readings.time >= simulate()[1][-1].first)] /= 1.4  # one stays put
    config = configured({name: {"site": "a/b"} for name in readings.ids[::3]})
    queues = []
    for source in range(sources):
        part, queue, store, start = only(readings, readings.sensor % sources == source), [], {}, 0
        while start < len(part):
            stage = ContentStage(config, dict(store))
            end = start + int(random.integers(1, 900))
            queue += [
                structs.replace(b, partition=source, partition_count=sources)
                for b in stage.process(part[start:end]).blocks
            ]
            if random.random() < 0.7:  # else the worker dies before its checkpoint
                saved(stage, store)
                start = end
        queues.append(queue)

    stage, store, alerts = ContextStage(config), {}, []
    while waiting := [queue for queue in queues if queue]:
        alerts += stage.process([waiting[random.integers(len(waiting))].pop(0)]).alerts
        if random.random() < 0.3:
            stage = ContextStage(config, saved(stage, store))
    alerts += stage.process([Progress(dict.fromkeys(range(sources), WAIT))]).alerts
    expected = run(readings, config).alerts
    assert len(expected) >= 10
    assert in_order(alert for _, alert in alerts) == in_order(expected)
    assert not [name for name in saved(stage, store) if "waiting:" in name]


@pytest.mark.parametrize("seed", range(6))
def test_former_owners_that_go_on_sending_and_sensors_that_expire_in_a_replay_change_no_alert(seed):
    """Each owner runs on past its last checkpoint, and that tail arrives at any time among its successors' records."""
    random, readings = np.random.default_rng(seed), simulate()[0]
    readings.value[(readings.sensor < 2) & (readings.time > readings.time[at(3, 1, 0) * 18])] = np.nan
    config, queues = configured(sensors=[{"expire_after": "2d"}]), []
    for source in range(2):
        part, store, start, epoch = only(readings, readings.sensor % 2 == source), {}, 0, 0
        queues.append(queue := [])
        late = []
        while start < len(part):
            stage, epoch, blocks = ContentStage(config, dict(store)), epoch + 1, []
            cuts = start + np.cumsum([0, *random.integers(1, 500, 6)])
            for number, (first, last) in enumerate(pairwise(cuts)):
                blocks += stage.process(part[first:last]).blocks
                if number == 1:
                    saved(stage, store)
                    start, confirmed = last, len(blocks)
            sent = [structs.replace(block, partition=source, partition_count=2, epoch=epoch) for block in blocks]
            frozen_at = random.integers(confirmed, len(sent) + 1)
            own, late, before = sent[:frozen_at], sent[frozen_at:], late
            while own or before:
                queue.append((own if own and (not before or random.random() < 0.5) else before).pop(0))

    stage, store, alerts = ContextStage(config), {}, []
    while waiting := [queue for queue in queues if queue]:
        alerts += stage.process([waiting[random.integers(len(waiting))].pop(0)]).alerts
        if random.random() < 0.2:
            stage = ContextStage(config, saved(stage, store))
    alerts += stage.process([Progress({0: WAIT, 1: WAIT}, {0: 1000, 1: 1000})]).alerts
    expected = run(readings, config).alerts
    assert [alert.status for alert in expected if alert.kind == "silent"] == ["firing"] * 2 + ["resolved"] * 2
    assert in_order(alert for _, alert in alerts) == in_order(expected)


def test_the_whole_state_is_what_the_changes_add_up_to():
    readings, pipeline, stores = simulate()[0][: at(4, 5, 14) * 18], InProcessEngine(Config()), ({}, {})
    for start in range(0, len(readings), 1000):
        blocks = pipeline.content.process(readings[start : start + 1000]).blocks
        pipeline.context.process(blocks)
        for stage, store in zip((pipeline.content, pipeline.context), stores, strict=True):
            saved(stage, store)
            whole = {name: data for name, data in stage.snapshot().items() if data is not None}
            assert store.items() <= whole.items()
    assert {"waiting", "movers", "member.anomaly:0", "fleet_incident"} <= {name.split("/")[-1] for name in stores[1]}


def test_a_fleet_without_sensors_is_dropped_after_a_day_and_leaves_no_field():
    stage, store = ContextStage(Config()), {}
    stage.process(ContentStage(Config()).process(fleet({"once": [1]}, context=lambda *_: {"site": "x"})).blocks)
    stage.process(ContentStage(Config()).process(fleet({"a": noise(400)})).blocks)
    stage.process([Progress({0: DAY - 1})])
    assert [name for name in saved(stage, store) if name.startswith("fleet/x/")]
    stage.process([Progress({0: 2 * DAY})])
    assert list(ContextStage(Config(), saved(stage, store)).fleets) == ["default"]


@pytest.fixture
def spike():
    """A stage that holds a spike from the first of two partitions, sent at wall-clock time 100 s."""
    [block] = ContentStage(Config()).process(fleet({"a": [*noise(400), 50]})).blocks
    stage = ContextStage(Config())
    assert stage.process([structs.replace(block, partition_count=2, sent=100 * SECOND)]).alerts == []
    return stage


def test_an_idle_partition_holds_a_candidate_for_peer_wait_and_no_longer(spike):
    assert spike.process([Progress({0: 200 * SECOND, 1: 100 * SECOND + WAIT - 1})]).alerts == []
    *_, (_, alert) = spike.process([Progress({1: 100 * SECOND + WAIT})]).alerts
    assert alert.raised_at == stamp(400)


def test_a_partition_that_is_behind_holds_a_candidate_until_it_passes(spike):
    content, behind = ContentStage(Config()), fleet({"b": noise(402, 1)})
    for part, due in (behind[:401], False), (behind[401:], True):
        blocks = [
            structs.replace(block, partition=1, partition_count=2, sent=10**12)
            for block in content.process(part).blocks
        ]
        alerts = spike.process([Progress({0: 10**12}), *blocks]).alerts
        assert any(alert.raised_at == stamp(400) for _, alert in alerts) == due


def test_a_former_owners_progress_ends_no_wait_unless_its_successor_is_gone(spike):
    assert (
        spike.process(
            [Progress({1: 100 * SECOND}, {1: 5}), Progress({0: 150 * SECOND, 1: 150 * SECOND}, {1: 4})]
        ).alerts
        == []
    )
    assert spike.process([Progress({1: 160 * SECOND}, {1: 4})]).alerts


def test_the_waiting_room_is_bounded_when_a_partition_never_speaks(monkeypatch):
    monkeypatch.setattr("sensieve.context.ordering.waiting_room.MOST_WAITING", 200)
    content, stage, readings = (
        ContentStage(Config()),
        ContextStage(Config()),
        fleet({"a": [*noise(400), 50, *noise(900)]}),
    )
    alerts = []
    for start in range(0, len(readings), 20):
        blocks = [
            structs.replace(block, partition_count=2) for block in content.process(readings[start : start + 20]).blocks
        ]
        alerts += stage.process(blocks).alerts
        assert len(stage.fleets["default"].waiting) <= 200
    assert stamp(400) in [alert.raised_at for _, alert in alerts]
