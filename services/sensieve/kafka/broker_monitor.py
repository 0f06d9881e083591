"""Tells when a librdkafka client has forgotten every broker.

The last broker to shut down can answer that the cluster has none. librdkafka 2.16 then drops it, and at times does not
go back to `bootstrap.servers`. Such a client reports no error and never connects again, so only its statistics show it.
"""

import re
from typing import Any

from sensieve.core.errors import KafkaTrouble

REPORT_SECONDS = 2
EMPTY_REPORTS_NEEDED = 2  # in a row, since one may fall in the middle of a new bootstrap
_REAL_BROKER = re.compile(r'"source":\s*"(configured|learned)"')  # "logical" and "internal" ones have no address


class BrokerMonitor:
    """Reads the statistics of one client, which is created with `options`.

    The statistics queue up until the client is polled, so its owner calls `raise_if_all_lost` after each poll.
    """

    def __init__(self) -> None:
        self._empty_reports = 0  # in a row

    @property
    def options(self) -> dict[str, Any]:
        """The client's settings that make it report to this monitor."""
        return {"statistics.interval.ms": REPORT_SECONDS * 1000, "stats_cb": self._on_report}

    def raise_if_all_lost(self) -> None:
        """Raise KafkaTrouble if the client knows no broker. The only cure is a new client."""
        if self._empty_reports >= EMPTY_REPORTS_NEEDED:
            raise KafkaTrouble("Kafka's client has forgotten every broker")

    def _on_report(self, statistics: str) -> None:
        if _REAL_BROKER.search(statistics):
            self._empty_reports = 0
        else:
            self._empty_reports += 1
