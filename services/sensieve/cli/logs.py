"""The log of a command that runs until it is stopped: lines for people, or JSON for a collector."""

import json
import logging
import os
import signal
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime

from sensieve.core.errors import InputError, SensieveError


class _Json(logging.Formatter):
    def __init__(self, service: str) -> None:
        super().__init__()
        self._service = service

    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC)
            .isoformat(timespec="milliseconds")
            .replace("+00:00", "Z"),
            "level": record.levelname.lower(),
            "service": self._service,
            "logger": record.name,
            "message": record.getMessage(),
        }
        return json.dumps(entry | ({"exception": self.formatException(record.exc_info)} if record.exc_info else {}))


@contextmanager
def logged(args: Namespace) -> Iterator[None]:
    """In JSON, warnings and the error that ends the command are entries too."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())  # until the work begins there is nothing to save
    form = args.log_format or os.environ.get("SENSIEVE_LOG_FORMAT") or "text"
    if form not in ("text", "json"):
        raise InputError("SENSIEVE_LOG_FORMAT must be text or json")
    logging.basicConfig(level=logging.INFO, format=f"%(asctime)s %(levelname)s {args.command}: %(message)s")
    if form == "text":
        yield
        return
    logging.root.handlers[0].setFormatter(_Json(args.command))
    logging.captureWarnings(capture=True)
    try:
        yield
    except Exception as error:
        known = isinstance(error, SensieveError)
        logging.getLogger("sensieve").critical("%s", error, exc_info=not known)
        sys.exit(error.exit_code if isinstance(error, SensieveError) else 1)
