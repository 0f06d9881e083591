"""The context stage, which judges candidates by what similar sensors do.

Start with `stage.py`, whose docstring follows a candidate to its alert.
"""
