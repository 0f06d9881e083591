"""Saves a worker's partitions to Redis, and restores them. `checkpointer` has the steps of a checkpoint in order."""
