"""From verdicts on single readings to alerts."""
