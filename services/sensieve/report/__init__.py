"""The HTML report of `--report`: one file that works offline.

`detection.py` and `forecast.py` each build a `Page`, and `page.py` renders it with the scripts in this folder.
"""
