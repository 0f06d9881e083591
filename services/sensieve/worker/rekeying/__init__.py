"""Copies other people's topics to the readings topic, keyed by sensor and in time order.

`relay.py` runs a thread for each source. In it, `copier.py` reads, decodes, sends and commits, and `merge.py` decides
when each reading's turn has come. `relayed_source.py` has what lasts from one copier to the next.
"""
