"""The Intel lab's motes: as a battery dies, the temperature climbs to 122 °C and stays there."""

from dataclasses import dataclass

import numpy as np

from datasets import intel_lab
from sensieve.config import Config
from sensieve.core.times import DAY, HOUR
from sensieve.evaluation.events import Detection

DYING = 50.0  # °C; no room in the lab was so hot
AROUND = 12 * HOUR


@dataclass(frozen=True)
class Mote:
    name: str
    around: int  # temperature incidents within 12 hours of the first such reading
    after: int  # from 12 hours before it to the end
    before_per_day: float  # on all four channels, each


def measure():
    detection, motes = Detection.of(intel_lab(), Config()), []
    firing = [(alert.sensor_id, time) for _, time, alert in detection.firing()]
    for code, sensor_id in enumerate(detection.ids):
        name, _, channel = sensor_id.partition("/")
        if channel == "temperature":
            readings = detection.readings[detection.sensor == code]
            onset = readings["time"][np.argmax(readings["value"] > DYING)]
            own = np.array([time for each, time in firing if each == sensor_id]) - onset
            before = sum(each.startswith(f"{name}/") and time < onset - AROUND for each, time in firing)
            days = (onset - AROUND - readings["time"][0]) / DAY
            motes.append(Mote(name, int((abs(own) <= AROUND).sum()), int((own >= -AROUND).sum()), before / days / 4))
    return motes


if __name__ == "__main__":
    motes = measure()
    print(f"Motes with an incident within 12 h of the onset: {sum(m.around > 0 for m in motes)} of {len(motes)}.")
    print(
        f"Temperature incidents from then to the end: {min(m.after for m in motes)} to {max(m.after for m in motes)}."
    )
    print(f"Incidents per channel and day before: {np.mean([m.before_per_day for m in motes]):.2f}.")
