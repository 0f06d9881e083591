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


class _JsonFormatter(logging.Formatter):
    """Writes each entry as one line of JSON."""

    def __init__(self, service: str) -> None:
        super().__init__()
        self._service = service

    def format(self, record: logging.LogRecord) -> str:
        moment = datetime.fromtimestamp(record.created, UTC)
        entry = {
            "time": moment.isoformat(timespec="milliseconds").replace("+00:00", "Z"),
            "level": record.levelname.lower(),
            "service": self._service,
            "logger": record.name,
            "message": record.getMessage(),
        }
        if record.exc_info:
            entry["exception"] = self.formatException(record.exc_info)
        return json.dumps(entry)


@contextmanager
def logged(args: Namespace) -> Iterator[None]:
    """Set up the log for the command that runs inside this block.

    In JSON, warnings and the error that ends the command are entries too, so that every line of the log parses.
    """
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())  # until the work begins there is nothing to save
    log_format = args.log_format or os.environ.get("SENSIEVE_LOG_FORMAT") or "text"
    if log_format not in ("text", "json"):
        raise InputError("SENSIEVE_LOG_FORMAT must be text or json")

    logging.basicConfig(level=logging.INFO, format=f"%(asctime)s %(levelname)s {args.command}: %(message)s")
    if log_format == "text":
        yield
        return

    logging.root.handlers[0].setFormatter(_JsonFormatter(args.command))
    logging.captureWarnings(capture=True)
    log = logging.getLogger("sensieve")
    try:
        yield
    except SensieveError as error:
        log.critical("%s", error)
        sys.exit(error.exit_code)
    except Exception as error:
        log.critical("%s", error, exc_info=True)
        sys.exit(1)
