"""Stores what `Pipeline.save` gives in a release, and how that release carries on: samples/pipeline-RELEASE.xz.

    python tests/store/write_pipeline_sample.py 9c0ee4f

It uses only the public API, so it runs with any release first on PYTHONPATH. Run it once for each release.
The state has every built-in detector for sensors, a meter, a machine, profiles, and open incidents of several kinds.
"""

import lzma
import sys
from pathlib import Path

import numpy as np
from msgspec import msgpack

import sensieve

START = 1_767_571_200  # a Monday, in seconds
HOURS = 620
SAVED_AT = 560
LOAD_DETECTORS = ("naive", "seasonal-naive", "vanilla", "drm", "drm-robust")

CONFIG = {
    "sensors": [
        {"match": "gaussian", "detector": "gaussian"},
        {"match": "svr", "detector": "svr"},
        {"match": "gpr", "detector": "gpr"},
        {"match": "turbine", "detector": "power-curve", "warmup": 300},
        *({"match": name, "detector": name, "warmup": 400} for name in LOAD_DETECTORS),
    ],
    "machines": [{"name": "pump*", "warmup": 200}],
}


def readings():
    random = np.random.default_rng(0)
    hours = np.arange(HOURS)
    day = np.sin(2 * np.pi * hours / 24)
    temperature = 10 + 5 * day + 3 * np.sin(hours / 37)
    wind = 8 + 4 * np.sin(hours / 7) + random.normal(0, 0.5, HOURS)

    def noisy(values, share=0.01):
        return values * (1 + random.normal(0, share, HOURS))

    series = {f"office-{number}": noisy(100 + 30 * day) for number in range(6)}
    series |= {name: noisy(1000 + 100 * day + 4 * temperature) for name in (*LOAD_DETECTORS, "gaussian", "svr", "gpr")}
    series["turbine"] = noisy(2000 * np.clip((wind**3 - 27) / (12**3 - 27), 0, 1), 0.03)
    series["meter"] = np.cumsum(noisy(5 + 2 * day, 0.05))
    load = 50 + 10 * np.sin(hours / 11)
    series |= {"pump/power": noisy(2 * load), "pump/flow": noisy(0.5 * load), "pump/pressure": noisy(8 - 0.05 * load)}

    series["office-0"][SAVED_AT - 2 : SAVED_AT + 3] *= 2
    series["office-1"][SAVED_AT - 20 : SAVED_AT + 10] = series["office-1"][SAVED_AT - 20]
    series["office-2"][SAVED_AT - 10 : SAVED_AT + 10] = np.nan
    series["pump/flow"][SAVED_AT - 5 : SAVED_AT + 5] *= 1.3
    series["drm"][SAVED_AT + 20] *= 1.5

    for hour in range(HOURS):
        for sensor_id, values in series.items():
            if not np.isnan(values[hour]):
                context = {"wind_speed": wind[hour]} if sensor_id == "turbine" else {"temperature": temperature[hour]}
                yield {
                    "sensor_id": sensor_id,
                    "timestamp": START + 3600 * hour,
                    "value": round(float(values[hour]), 2),
                    "context": {name: round(float(number), 1) for name, number in context.items()},
                }


def main(release):
    target = Path(__file__).with_name("samples") / f"pipeline-{release}.xz"
    assert not target.exists(), "a stored sample is never replaced"
    first = [each for each in readings() if each["timestamp"] < START + 3600 * SAVED_AT]
    rest = list(readings())[len(first) :]
    pipeline = sensieve.Pipeline(CONFIG)
    pipeline.push(first)
    state = pipeline.save()
    result = sensieve.Pipeline(CONFIG, state=state).push(rest)
    scores = result.scores.select("sensor_id", "expected", "score").to_dict(as_series=False)
    sample = {"config": CONFIG, "state": state, "readings": rest, "alerts": result.alerts, "scores": scores}
    target.write_bytes(lzma.compress(msgpack.encode(sample), preset=9 | lzma.PRESET_EXTREME))


if __name__ == "__main__":
    main(*sys.argv[1:])
