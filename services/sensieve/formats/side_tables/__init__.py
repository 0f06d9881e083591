"""The small files that go with the readings: sensors, labels, calendars and power curves."""
