"""How a worker is told to stop."""

import logging
import os
import signal
import threading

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
        os._exit(1)

    for number in signal.SIGTERM, signal.SIGINT:
        signal.signal(number, lambda *_: stop.set())
    # A handler waits for the main thread, which may be blocked inside a client. The wake-up pipe does not.
    woken, wake = os.pipe()
    os.set_blocking(wake, False)
    signal.set_wakeup_fd(wake)
    threading.Thread(target=give_up, name="deadline", daemon=True).start()
    return stop
