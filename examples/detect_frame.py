"""Find the anomalies in a data frame: python examples/detect_frame.py"""

import numpy as np
import pandas as pd

import sensieve

hours = pd.date_range("2026-01-05", periods=24 * 28, freq="h", tz="Europe/Paris")
noise = np.random.default_rng(0).normal(size=(2, len(hours)))
frame = pd.DataFrame({"hall": 50 + 30 * hours.hour.isin(range(8, 18)) + noise[0], "cellar": 20 + noise[1]}, hours)
frame.loc["2026-01-28 03:00", "hall"] = 80  # usual by day, but not at night

result = sensieve.detect(frame, {"timezone": "Europe/Paris"})

for alert in result.alerts:
    print(alert.raised_at, alert.sensor_id, alert.status, alert.reason)
print(result.scores.nlargest(1, "score"))
