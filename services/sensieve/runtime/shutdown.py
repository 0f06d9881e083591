"""How a worker is told to stop."""

import logging
import os
import signal
import sys
import threading
import traceback
from pathlib import Path

GRACE_SECONDS = 25  # Kubernetes kills after 30

log = logging.getLogger(__name__)


def on_signal() -> threading.Event:
    """Return an event that SIGTERM and SIGINT set. A process that has not ended GRACE_SECONDS later is ended."""
    stop = threading.Event()

    def give_up() -> None:
        os.read(woken, 1)
        threading.Event().wait(GRACE_SECONDS)
        log.error(
            "no checkpoint %d s after the signal; is Kafka or Redis away? The last one will be replayed", GRACE_SECONDS
        )
        log.info("the worker was in %s", _innermost_call())
        os._exit(1)

    for number in signal.SIGTERM, signal.SIGINT:
        signal.signal(number, lambda *_: stop.set())
    # A handler waits for the main thread, which may be blocked inside a client. The wake-up pipe does not.
    woken, wake = os.pipe()
    os.set_blocking(wake, False)
    signal.set_wakeup_fd(wake)
    threading.Thread(target=give_up, name="deadline", daemon=True).start()
    return stop


def _innermost_call() -> str:
    """Return the innermost function of Sensieve's that the main thread is in."""
    package = Path(__file__).parents[1]
    frame = sys._current_frames().get(threading.main_thread().ident or 0)
    for call in reversed(traceback.extract_stack(frame)):
        if Path(call.filename).is_relative_to(package):
            return f"{call.name} ({Path(call.filename).relative_to(package)}, line {call.lineno})"
    return "no function of Sensieve's"
