"""From verdicts on single readings to alerts.

An *incident* is one spell of trouble. It causes two *alerts* with the same id: one fires as it opens, and the other
resolves it. `tracking.py` decides when a sensor's incidents open and end, `incidents.py` makes their alerts, and
`reasons.py` words them. `fleet_incident.py` does all three for a fleet-wide event.
"""
