"""What stands behind the names in `sensieve` itself."""
