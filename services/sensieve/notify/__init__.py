"""Delivers the alert topic to Alertmanager and to webhooks: the work of `sensieve notify`.

Each receiver has a `Courier`, a thread that reads the topic and commits how far delivery has come. The `Receiver`
knows only how to talk to its server. To add a kind of receiver, start at receiver.py.
"""
