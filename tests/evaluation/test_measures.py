"""Each measure on a case small enough to work out on paper."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

from sensieve.core.times import HOUR, rfc3339
from sensieve.evaluation import faults, nab
from sensieve.evaluation.events import Detection, Event, compare
from sensieve.evaluation.ranking import Ranking
from sensieve.protocol.scored import SCORED
from signals import daily, fleet


def hourly(score, raised=()):
    readings = np.zeros(len(score), SCORED)
    readings["time"], readings["score"] = np.arange(len(score)) * HOUR, score
    alerts = [SimpleNamespace(sensor_id="a", status="firing", raised_at=rfc3339(hour * HOUR)) for hour in raised]
    return Detection(["a"], np.zeros(len(score), int), readings, alerts)


def test_the_fleet_protocol():
    """One sensor and one scored month, so one other alert is allowed."""
    score, start = np.zeros(86 * 24 + 1), 56 * 24
    score[10] = 9  # not scored yet
    score[start + np.array([10, 13])] = 5, 9  # a fault, and its aftermath
    score[start + 100] = 2  # a weak fault
    score[start + np.array([200, 206, 300])] = 8, 7, 3  # two other alerts, the first of two readings
    ranking = Ranking(hourly(score), [Event(0, (start + hour) * HOUR, (start + hour) * HOUR) for hour in (10, 100)])
    result = ranking.at_rate(1.0)
    assert (result.threshold, result.caught.tolist(), result.other_alerts) == (3, [True, False], 1)
    assert ranking.at(1).other_alerts == 2


def test_events_false_alerts_delay_and_rates():
    score = np.zeros(108)
    score[:10], score[[22, 23, 54, 80]] = np.nan, 2
    events = [Event(0, 20 * HOUR, 23 * HOUR, "long"), Event(0, 50 * HOUR, 53 * HOUR, "short")]
    result = compare(hourly(score, raised=[22, 54, 80]), events)
    assert (result.events, result.caught, result.false_alerts, result.median_delay_seconds) == (2, 1, 1, 7200)
    assert (result.fnr, result.fpr, result.caught_by_kind) == (6 / 8, 2 / 90, {"long": 1, "short": 0})


def test_the_nab_score():
    windows = [(300, 399), (800, 899)]
    detections = [(100, 9), (300, 5), (350, 4), (250, 3), (498, 2)]
    results = nab.scores([nab.Series(1000, windows, detections)])
    one_window_after = 0.11 * (2 / (1 + math.exp(5)) - 1)
    assert [result.threshold for result in results] == [math.inf, 5, 4, 3, 2]
    assert [result.score for result in results] == pytest.approx([0, 50, 50, 47.25, 47.25 + 25 * one_window_after])
    assert nab.scores([nab.Series(1000, windows, [(300, 1), (800, 1)])])[-1].score == pytest.approx(100)


def test_inserted_faults_are_seeded_and_change_only_what_they_list():
    readings = fleet({"a": daily(3000), "flat": np.ones(3000)})
    spoiled, events = faults.insert(readings, 1)
    assert events == faults.insert(readings, 1)[1] != faults.insert(readings, 2)[1]
    assert sorted(event.kind for event in events) == sorted(faults.LENGTHS)
    inside = [(readings.sensor == e.sensor) & (e.first <= readings.time) & (readings.time <= e.last) for e in events]
    changed = spoiled.value != readings.value
    assert all((changed & rows).any() for rows in inside)
    assert not (changed & ~np.any(inside, axis=0)).any()
