"""The context stage: candidates against the profiles of similar sensors."""
