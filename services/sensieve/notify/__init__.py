"""Delivers the alert topic to Alertmanager and to webhooks."""
