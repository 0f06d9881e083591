import numpy as np

from sensieve.evaluation.fleet import Fault, FleetScores
from sensieve.times import HOUR


def test_the_protocol_on_a_case_worked_by_hand():
    """One sensor and one scored month, so one other alert is allowed."""
    hours, start = np.arange(86 * 24 + 1), 56 * 24
    score = np.zeros(len(hours))
    score[10] = 9  # not scored yet
    score[start + np.array([10, 13])] = 5, 9  # a fault, and its aftermath
    score[start + 100] = 2  # a weak fault
    score[start + np.array([200, 206, 300])] = 8, 7, 3  # two other alerts, the first of two readings
    faults = [Fault(0, (start + hour) * HOUR, (start + hour) * HOUR, "spike") for hour in (10, 100)]
    scores = FleetScores(np.zeros(len(hours), int), hours * HOUR, score, faults)
    result = scores.at_rate(1.0)
    assert (result.threshold, result.caught.tolist(), result.other_alerts) == (3, [True, False], 1)
    assert scores.at(1).other_alerts == 2
