"""A sensor that publishes with kafka-python, and needs nothing of Sensieve: python examples/sensor.py

It sends ten hours of made-up readings, the last of them a spike.
"""

import json
import os
import random
import time

from kafka import KafkaProducer

SENSOR = "pump-1"
TOPIC = os.environ.get("SENSIEVE_PREFIX", "sensieve") + ".readings"

producer = KafkaProducer(bootstrap_servers=os.environ.get("SENSIEVE_KAFKA", "127.0.0.1:9092"), acks="all")
now, sent = int(time.time()), []
random.seed(0)
for minutes_ago in range(600, -1, -1):
    pressure = random.gauss(4.0, 0.05) + (0 if minutes_ago else 1.5)
    reading = {
        "sensor_id": SENSOR,
        "timestamp": now - 60 * minutes_ago,
        "value": pressure,
        "context": {"site": "north"},
    }
    # The key keeps all of a sensor's readings in one partition, and so in order.
    sent.append(producer.send(TOPIC, json.dumps(reading).encode(), key=SENSOR.encode()))
for future in sent:
    future.get(timeout=30)  # raises if Kafka has not taken it
producer.close()
print(f"Sent {len(sent)} readings to {TOPIC}.")
