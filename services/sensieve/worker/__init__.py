"""A worker process: its poll loop, its two roles, its checkpoints and the writer of alerts."""
