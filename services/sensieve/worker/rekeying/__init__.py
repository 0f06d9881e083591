"""Copies other people's topics to the readings topic, keyed by sensor."""
