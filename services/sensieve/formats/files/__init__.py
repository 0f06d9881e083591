"""Files of readings, in any shape, as one stream in time order."""
