"""Files of readings, in any shape, as one stream in time order.

`readings.py` is the way in. Each file takes four steps:

1. `tables/` opens it, whatever its format, as a table of text cells.
2. `infer/` works out which columns hold the time, the sensor and the values, and how they are written.
3. `conversion.py` turns the rows into readings, and counts what it has to skip.
4. `spool.py` keeps the readings of all files, and gives them back in time order.
"""
