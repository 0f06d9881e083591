"""Judge readings as they come, through a restart: python examples/incremental.py"""

import random
from datetime import UTC, datetime, timedelta

import sensieve

random.seed(0)
start, pipeline = datetime(2026, 1, 5, tzinfo=UTC), sensieve.Pipeline()

for minute in range(600):
    pressure = random.gauss(4.0, 0.05) + (1.5 if minute == 500 else 0)
    result = pipeline.push([{"sensor_id": "pump-1", "timestamp": start + timedelta(minutes=minute), "value": pressure}])
    for alert in result.alerts:
        print(alert.raised_at, alert.sensor_id, alert.status, alert.reason)
    if minute == 502:
        pipeline = sensieve.Pipeline(state=pipeline.save())  # the bytes could have gone to a file
