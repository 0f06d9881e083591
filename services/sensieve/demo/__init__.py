"""A simulated fleet, run through real workers on embedded servers."""
