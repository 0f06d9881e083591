"""Records from a topic, in any format, as readings."""
