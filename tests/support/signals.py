"""Small made-up fleets, and ways to run them through the stages."""

import csv
from dataclasses import dataclass
from datetime import UTC, datetime

import msgspec
import numpy as np
from scipy.signal import lfilter

from sensieve.config import Config
from sensieve.config.settings import Settings
from sensieve.content.stage import ContentStage
from sensieve.core.times import DAY, HOUR, MINUTE, from_datetime, from_rfc3339, rfc3339
from sensieve.engines.in_process import BATCH_READINGS, InProcessEngine
from sensieve.protocol.records import Batch

MONDAY = from_datetime(datetime(2026, 1, 5, tzinfo=UTC))


def configured(table=None, detector=None, **settings):
    return Config(msgspec.convert(settings, Settings), table, detector)


def noise(count, seed=0):
    return np.random.default_rng(seed).standard_normal(count)


def office(weeks, seed=0):
    hours = np.arange(168 * weeks)
    return 100 + 100 * ((hours // 24 % 7 < 5) & (hours % 24 >= 8) & (hours % 24 < 18)) + 3 * noise(len(hours), seed)


def night_shift(weeks, seed=0):
    return 50 + 40 * (np.arange(168 * weeks) % 24 < 6) + 2 * noise(168 * weeks, seed)


def at(week, day, hour):
    return 168 * week + 24 * day + hour


def fleet(series, step=HOUR, context=None, times=None, start=MONDAY):
    """A batch from {sensor: values}. `context` maps a sensor and an index to a reading's context."""
    ids, values = list(series), np.column_stack(list(series.values())).astype(float)
    times = start + step * np.arange(len(values)) if times is None else np.asarray(times)
    contexts = context and [context(sensor_id, index) for index in range(len(values)) for sensor_id in ids]
    sensor = np.tile(np.arange(len(ids)), len(values))
    return Batch(ids, sensor, np.repeat(times, len(ids)), values.ravel(), np.arange(values.size), contexts)


def only(batch, chosen):
    chosen = np.flatnonzero(chosen)
    context = batch.context and [batch.context[index] for index in chosen]
    columns = batch.sensor, batch.time, batch.value, batch.position
    return Batch(batch.ids, *(column[chosen] for column in columns), context)


def write_long(path, batch):
    keys = sorted({key for context in batch.context or () for key in context or ()})
    with open(path, "w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["timestamp", "sensor_id", "value", *keys])
        for index in range(len(batch)):
            reading = rfc3339(batch.time[index]), batch.ids[batch.sensor[index]], float(batch.value[index])
            writer.writerow([*reading, *((batch.context_at(index) or {}).get(key) for key in keys)])
    return path


@dataclass
class Run:
    pipeline: InProcessEngine
    ids: list
    readings: np.ndarray
    sensor: np.ndarray
    alerts: list

    def of(self, sensor_id):
        return self.readings[self.sensor == self.ids.index(sensor_id)]

    @property
    def firing(self):
        return [alert for alert in self.alerts if alert.status == "firing"]

    @property
    def raised(self):
        """For a lone sensor: the index of the reading that raised each alert."""
        return np.searchsorted(self.readings["time"], [from_rfc3339(a.raised_at) for a in self.firing]).tolist()

    @property
    def story(self):
        return [(alert.status, alert.kind) for alert in self.alerts]


def run(batch, config=None, batch_size=BATCH_READINGS):
    pipeline = InProcessEngine(config or Config())
    steps = list(pipeline.run(batch, batch_size))
    readings, sensor = np.concatenate([s.readings for s in steps]), np.concatenate([s.sensor for s in steps])
    return Run(pipeline, batch.ids, readings, sensor, [alert for step in steps for alert in step.alerts])


def stamp(index, step=HOUR):
    return rfc3339(MONDAY + index * step)


def saved(stage, store):
    """Apply a stage's changes to a dict, as a checkpoint does to its hash."""
    for name, data in stage.take_changes().items():
        if data is None:
            store.pop(name, None)
        else:
            store[name] = bytes(data)
    return dict(store)


def daily(count, step=5 * MINUTE, seed=0):
    """A daily wave ten times as high as its noise."""
    return 100 + 10 * np.sin(2 * np.pi * np.arange(count) * step / DAY) + noise(count, seed)


def one(values, step=5 * MINUTE, times=None, **rule):
    """Run a lone sensor through both stages, at the defaults but for `rule`."""
    return run(fleet({"a": values}, step, times=times), configured(sensors=[rule]))


def load_and_heat(hours, seed=0):
    """A utility's hourly load, with working days, heating, cooling and lasting noise; and its temperature."""
    time = np.arange(hours)
    weather, unrest = (lfilter([1], [1, -kept], noise(hours, 2 * seed + n)) for n, kept in enumerate((0.98, 0.9)))
    heat = 12 - 12 * np.cos(2 * np.pi * time / 8760) - 4 * np.cos(2 * np.pi * (time - 3) / 24) + weather
    shape = 1000 - 150 * np.cos(2 * np.pi * (time - 2) / 24) * np.where(time // 24 % 7 < 5, 1.3, 1.0)
    return shape + 0.4 * (heat - 15) ** 2 + 5 * unrest, heat


def judged_load(detector, load, heat=None, step=HOUR, **rule):
    """The content stage's rows for a lone sensor."""
    batch = fleet({"a": load}, step, None if heat is None else lambda _, index: {"temperature": heat[index]})
    return ContentStage(configured(sensors=[{"detector": detector, **rule}])).process(batch).readings


def pump(count, seed=0):
    """Four channels that follow a wandering load, each with a little noise of its own, and one that drifts apart."""
    load = 50 + 2 * lfilter([1], [1, -0.95], noise(count, 9 * seed))
    own = [noise(count, 9 * seed + number) for number in range(1, 7)]
    return {
        "power": 2 * load + own[0],
        "flow": 0.5 * load + 0.3 * own[1],
        "vibration": 0.01 * load + 0.005 * own[2],
        "pressure": 8 - 0.05 * load + 0.03 * own[3],
        "heat": 60 + 0.02 * np.cumsum(own[4]) + 0.1 * own[5],
    }


def rig(channels, step=MINUTE, **rule):
    """Run one machine through both stages. Forests are small, to be quick."""
    rule = {"name": "rig", **({"trees": 30} if rule.get("detector") in ("iforest", "eif") else {}), **rule}
    return run(fleet(channels, step), configured(machines=[rule]))


def turbine(count, wind=None):
    """A wandering wind, and the noisy power of a 2 MW turbine in it; or its exact power in the given wind."""
    if wind is not None:
        return wind, np.where(wind > 25, 0.0, 2000 * np.clip((wind**3 - 27) / (12**3 - 27), 0, 1))
    wind = np.hypot(*(1.1 * lfilter([1], [1, -0.98], noise(count, seed)) + 3 for seed in (1, 2)))
    return wind, turbine(0, wind)[1] * (1 + 0.03 * noise(count, 3))
