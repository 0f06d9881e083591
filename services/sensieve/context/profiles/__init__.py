"""Groups of similar sensors, found by k-means++, each with its Gaussians."""
