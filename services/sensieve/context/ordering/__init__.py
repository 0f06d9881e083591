"""Puts the candidates from all partitions into one order. Start with `waiting_room.py`.

In this package a *partition* is always one of the readings topic. Each is read by one content worker at a time.
"""
