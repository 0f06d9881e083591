"""A worker that cannot stop in good order still ends, and says why."""

import subprocess
import sys
import threading

from sensieve.engines.faust import link

STUCK_WORKER = """
import logging, os, signal
from sensieve.runtime import clock, shutdown

logging.basicConfig(level=logging.INFO)
shutdown.GRACE_SECONDS = 1
shutdown.on_signal()
os.kill(os.getpid(), signal.SIGTERM)
clock.SYSTEM_CLOCK.sleep(60)
"""


class Member:
    topic = "readings"


def test_a_faust_app_whose_loop_is_blocked_is_left_behind(monkeypatch, caplog):
    released = threading.Event()

    async def blocked(self, folder):
        released.wait()

    monkeypatch.setattr(link.FaustLink, "_serve", blocked)
    monkeypatch.setattr(link, "CLOSE_SECONDS", 0.1)
    link.FaustLink(Member()).close()
    released.set()
    assert "Faust did not stop" in caplog.text


def test_a_worker_that_gives_up_after_a_signal_says_where_it_was():
    result = subprocess.run([sys.executable, "-c", STUCK_WORKER], capture_output=True, text=True)
    assert result.returncode == 1
    assert "the worker was in sleep (runtime/clock.py, line " in result.stderr
