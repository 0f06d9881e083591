"""Models that predict a series. They know nothing of alerts.

`detectors/forecasts/` makes detectors of them, and `evaluation/forecasts.py` runs them for `sensieve forecast`.
docs/learning/forecasts.md describes the methods, and names the papers that the comments here cite.
"""
