"""Profiles: groups of similar sensors, found by k-means++, each with its Gaussians. Start with `fleet_profiles.py`."""
