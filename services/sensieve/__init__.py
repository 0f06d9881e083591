"""Streaming anomaly detection for sensor fleets.

The public surface is the command line, the configuration file, the records and the metrics.
The modules of this package are internal.
"""
