"""Neither partitions, batches, repeats nor restarts change the alerts."""

import numpy as np
import pytest
from msgspec import structs

from sensieve.candidates import Progress
from sensieve.config import Config
from sensieve.content.stage import ContentStage
from sensieve.context.stage import ContextStage
from sensieve.demo.simulation import simulate
from sensieve.times import SECOND
from signals import configured, fleet, noise, only, run, saved, stamp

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
            queue += [structs.replace(b, source=source, sources=sources) for b in stage.process(part[start:end]).blocks]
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


@pytest.fixture
def spike():
    """A stage that holds a spike from the first of two partitions, sent at wall-clock time 100 s."""
    [block] = ContentStage(Config()).process(fleet({"a": [*noise(400), 50]})).blocks
    stage = ContextStage(Config())
    assert stage.process([structs.replace(block, sources=2, sent=100 * SECOND)]).alerts == []
    return stage


def test_an_idle_partition_holds_a_candidate_for_peer_wait_and_no_longer(spike):
    assert spike.process([Progress({0: 200 * SECOND, 1: 100 * SECOND + WAIT - 1})]).alerts == []
    *_, (_, alert) = spike.process([Progress({1: 100 * SECOND + WAIT})]).alerts
    assert alert.raised_at == stamp(400)


def test_a_partition_that_is_behind_holds_a_candidate_until_it_passes(spike):
    content, behind = ContentStage(Config()), fleet({"b": noise(402, 1)})
    for part, due in (behind[:401], False), (behind[401:], True):
        blocks = [structs.replace(block, source=1, sources=2, sent=10**12) for block in content.process(part).blocks]
        alerts = spike.process([Progress({0: 10**12}), *blocks]).alerts
        assert any(alert.raised_at == stamp(400) for _, alert in alerts) == due
