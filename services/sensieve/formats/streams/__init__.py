"""Turns the records of a topic, in any format, into a batch of readings. Start at decoders.py.

Sensieve's own JSON names its sensor, time and value, so it is decoded in one step (own_json.py, own_json_fast.py).
Any other format takes two:

    record --parser--> points --mapping.py--> readings

The parsers are influx.py, senml.py, documents.py (JSON of any shape) and avro.py. points.py states their contract.
"""
