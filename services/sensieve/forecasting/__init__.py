"""Models that predict. They know nothing of alerts."""
