"""The code of the Python API. Users import its names from `sensieve` itself."""
