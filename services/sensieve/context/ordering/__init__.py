"""Puts the candidates from all partitions into one order."""
