"""Saves a worker's partitions to Redis, and restores them."""
