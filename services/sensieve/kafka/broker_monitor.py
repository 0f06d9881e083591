"""Tells when a librdkafka client has forgotten every broker.

The last broker to shut down can answer that the cluster has none. librdkafka 2.16 then drops it, and at times does not
go back to `bootstrap.servers`. Such a client reports no error and never connects again, so only its statistics show it.
"""

import re
from typing import Any

from sensieve.core.errors import KafkaTrouble

REPORT_SECONDS = 2
REPORTS = 2  # in a row: one may fall in the middle of a new bootstrap
_BROKER = re.compile(r'"source":\s*"(configured|learned)"')  # "logical" and "internal" ones have no address


class BrokerMonitor:
    """Reports queue up until the client is polled."""

    def __init__(self) -> None:
        self._empty = 0

    @property
    def options(self) -> dict[str, Any]:
        return {"statistics.interval.ms": REPORT_SECONDS * 1000, "stats_cb": self._report}

    def check(self) -> None:
        if self._empty >= REPORTS:
            raise KafkaTrouble("Kafka's client has forgotten every broker")

    def _report(self, statistics: str) -> None:
        self._empty = 0 if _BROKER.search(statistics) else self._empty + 1
