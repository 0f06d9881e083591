"""A source's partitions, read at any speeds, come out as one stream in time order."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from sensieve.core.times import HOUR, MINUTE, NEVER, SECOND
from sensieve.worker.rekeying import merge
from sensieve.worker.rekeying.merge import GRACE, Merge
from signals import MONDAY

NOW = MONDAY + 1000 * HOUR


def add(merging, partition, readings, now, first=0):
    """Each is a sensor, a stamp, and when it was sent."""
    _, times, sent = zip(*readings, strict=True)
    offsets = first + np.arange(len(times))
    merging.add(partition, np.array(times), offsets, np.array(sent), [reading[:2] for reading in readings], now)


def backlog(random, readings, partitions, lateness):
    """Spread them over the partitions in runs, as a producer with no key does, and read those in fits and starts."""
    left = [[] for _ in range(partitions)]
    for number, reading in enumerate(readings):
        if number == 0 or random.random() < 0.2:
            partition = random.randrange(partitions)
        left[partition].append((*reading, NOW - HOUR + number // 3 * 1000))
    merging, released, now, offsets = Merge(partitions, lateness), [], NOW, [0] * partitions
    while any(left):
        partition, count = random.choice([0, *range(partitions)]), random.randint(1, 20)
        if part := left[partition][:count]:
            add(merging, partition, part, now, offsets[partition])
        left[partition], offsets[partition], now = (
            left[partition][count:],
            offsets[partition] + len(part),
            now + random.randrange(SECOND),
        )
        for partition in range(partitions):
            if not left[partition]:
                merging.caught_up(partition, now)
        released += merging.release(now)
    early = len(released)
    for partition in range(partitions):
        merging.caught_up(partition, now + lateness + GRACE)
    return released + merging.release(now + lateness + GRACE), early


@given(st.randoms(use_true_random=True), st.integers(1, 5), st.sampled_from([0, 10 * MINUTE]))
def test_readings_no_later_than_allowed_come_out_sorted(random, partitions, lateness):
    readings = [(sensor, MONDAY + minute * MINUTE) for minute in range(100) for sensor in "abc"]
    sent = sorted(readings, key=lambda reading: reading[1] + random.random() * lateness)
    released, _ = backlog(random, sent, partitions, lateness)
    assert sorted(released) == sorted(readings)
    assert [time for _, time in released] == [time for _, time in readings]


@given(st.randoms(use_true_random=True), st.booleans())
def test_each_sensor_keeps_its_order_if_clocks_disagree_or_histories_come_one_by_one(random, one_by_one):
    clocks = {"right": 0, "ahead": 5 * HOUR, "dead": -MONDAY, "far ahead": 10**5 * HOUR}
    readings = [(sensor, MONDAY + minute * MINUTE + error) for minute in range(80) for sensor, error in clocks.items()]
    released, _ = backlog(random, sorted(readings) if one_by_one else readings, 3, 0)
    assert sorted(released, key=lambda reading: reading[0]) == sorted(readings)


def test_a_live_reading_waits_for_its_lateness_and_no_longer_whatever_other_clocks_say():
    merging, waits = Merge(2, MINUTE), {}
    for second in range(300):
        now = NOW + second * SECOND
        add(merging, 0, [("right", now, now)], now, second)
        add(merging, 1, [("ahead", now + HOUR, now)], now, second)
        for partition in 0, 1:
            merging.caught_up(partition, now)
        for sensor, time in merging.release(now):
            waits.setdefault(sensor, set()).add((now - time + HOUR * (sensor == "ahead")) // SECOND)
    assert waits.keys() == {"right", "ahead"}
    assert waits["right"] | waits["ahead"] <= {60, 61, 62}
    assert merging.first_offsets().max() <= 240


def test_a_lone_partition_with_no_lateness_holds_nothing():
    add(merging := Merge(1, 0), 0, [("a", 5, NOW)], NOW)
    assert (merging.release(NOW), merging.first_offsets().tolist()) == ([("a", 5)], [NEVER])


def test_a_partition_that_runs_ahead_is_paused_and_memory_is_bounded(monkeypatch):
    monkeypatch.setattr(merge, "FAR_AHEAD", 10)
    monkeypatch.setattr(merge, "MOST_WAITING", 100)
    merging = Merge(2, 0)
    add(merging, 0, [("a", n, n) for n in range(100)], NOW)
    assert (merging.release(NOW), merging.partitions_to_pause(np.array([True, True])).tolist()) == ([], [True, False])
    assert not merging.partitions_to_pause(np.array([True, False])).any()
    add(merging, 0, [("a", 100, 100)], NOW, 100)
    assert (merging.release(NOW), merging.overflowed) == ([("a", n) for n in range(26)], 26)
