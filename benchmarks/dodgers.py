"""Hayes and Capretz's traffic case at 2σ: is the rush hour cleared, and are 76 cars at 03:00 confirmed?"""

import numpy as np

from datasets import dodgers
from sensieve.config import Config
from sensieve.config.settings import ContextSection, Rule, Settings
from sensieve.core.times import DAY, HOUR
from sensieve.evaluation.events import Detection

LEARNING = 28 * DAY
RUSH_HOURS = (7, 8, 9, 15, 16, 17, 18)


def measure():
    """Weekday rush-hour flags, those of them cleared, insertions, and those of them that fired an alert."""
    readings = dodgers()
    scored = readings.time >= readings.time[0] + LEARNING
    inserted = np.flatnonzero(scored & (readings.time % DAY == 3 * HOUR))[::10]
    readings.value[inserted] = 76
    rules = [Rule(detector="gaussian", threshold=2.0)]
    alone = Detection.of(readings, Config(Settings(sensors=rules, context=ContextSection(enabled=False)))).readings
    detection = Detection.of(readings, Config(Settings(sensors=rules)))
    both, alerts = detection.readings, detection.alerts
    weekday = (readings.time // DAY + 3) % 7 < 5
    rush = scored & weekday & np.isin(readings.time // HOUR % 24, RUSH_HOURS)
    flags = rush & (alone["score"] >= 1) & (alone["value"] > alone["expected"])
    fired = sum(a.status == "firing" and a.value == 76 and a.raised_at.endswith("T03:00:00Z") for a in alerts)
    return int(flags.sum()), int((both["score"][flags] < 1).sum()), len(inserted), fired


if __name__ == "__main__":
    flags, cleared, inserted, fired = measure()
    print(f"Rush-hour flags cleared: {cleared} of {flags}.")
    print(f"Insertions of 76 cars that fired an alert: {fired} of {inserted}.")
