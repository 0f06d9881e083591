"""The whole service on embedded servers, for as long as a `with` block lasts."""

import http.client
import os
import re
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from sensieve.config.settings import Settings
from sensieve.core.errors import SensieveError
from sensieve.demo.processes import Process, ProcessFailed
from sensieve.demo.servers import LOOPBACK, embedded_broker, on_free_ports, store

PATIENCE_SECONDS = 300  # for the workers to judge all readings
POLL_SECONDS = 0.2
SCRAPE_TIMEOUT_SECONDS = 30

ANY_METRICS_PORT = ("--metrics-port", "0")  # the kernel chooses as the worker binds, so nothing can take it first
_METRICS_URL = re.compile(r"metrics at http://\S+:(?P<port>\d+)/metrics")  # as `runtime.probes.serve` logs it


class Worker(Process):
    """A worker that was started with ANY_METRICS_PORT. Its log says which port it got."""

    _metrics_port: int | None = None

    def metrics_port(self) -> int | None:
        """Return the port of its metrics and probes, or None while it is not listening yet."""
        if self._metrics_port is None:
            url = _METRICS_URL.search(self.output())
            if url:
                self._metrics_port = int(url["port"])
        return self._metrics_port

    def scrape(self) -> dict[str, float]:
        """Return its metrics by name, each summed over its labels. There are none while it is not listening."""
        port = self.metrics_port()
        if port is None:
            return {}
        try:
            with closing(http.client.HTTPConnection(LOOPBACK, port, timeout=SCRAPE_TIMEOUT_SECONDS)) as connection:
                connection.request("GET", "/metrics")
                text = connection.getresponse().read().decode()
        except OSError:
            return {}

        totals: dict[str, float] = {}
        for family in text_string_to_metric_families(text):
            for sample in family.samples:
                totals[sample.name] = totals.get(sample.name, 0) + sample.value
        return totals


@dataclass(frozen=True)
class Service:
    """The two running workers."""

    content: Worker
    context: Worker

    def drain(self, readings: int) -> dict[str, float]:
        """Wait until this many readings are judged, then stop the workers. Return their metrics."""
        metrics = self._wait_until_judged(readings)
        for worker in self.content, self.context:
            status = worker.stop()
            if status != 0:
                worker.raise_if_stopped()
        return metrics

    def _wait_until_judged(self, readings: int) -> dict[str, float]:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while True:
            content = self.content.scrape()
            context = self.context.scrape()
            all_read = content.get("sensieve_records_total") == readings
            if all_read and context.get("sensieve_judged_total") == content["sensieve_candidates_total"]:
                return context | content

            self.content.raise_if_stopped()
            self.context.raise_if_stopped()
            if time.monotonic() > deadline:
                raise SensieveError(f"the workers did not finish within {PATIENCE_SECONDS} s")
            time.sleep(POLL_SECONDS)


@contextmanager
def running(settings: Settings, worker_options: Sequence[str]) -> Iterator[Service]:
    """Start a broker, a store and both workers, and stop them all when the block ends.

    This changes `settings` to point at the embedded servers, whatever the user's own are.
    """
    with ExitStack() as stack:
        folder = stack.enter_context(_log_folder())

        broker = stack.enter_context(on_free_ports(lambda port: embedded_broker(folder, port)))
        settings.kafka.servers = broker.address
        redis = stack.enter_context(on_free_ports(lambda port: store(folder, port, embedded=True)))
        settings.redis.url = f"redis://{redis.address}"

        content = stack.enter_context(_start_worker("content", worker_options, settings, folder))
        context = stack.enter_context(_start_worker("context", worker_options, settings, folder))
        yield Service(content, context)


def _start_worker(stage: str, options: Sequence[str], settings: Settings, folder: Path) -> Worker:
    command = [sys.executable, "-m", "sensieve", stage, *ANY_METRICS_PORT, *options]
    env = {**os.environ, "SENSIEVE_KAFKA": settings.kafka.servers, "SENSIEVE_REDIS": settings.redis.url}
    return Worker(command, folder / f"{stage} worker.log", env)


@contextmanager
def _log_folder() -> Iterator[Path]:
    """Yield a temporary folder. It is removed afterwards, unless an error points the user to a log in it."""
    folder = Path(tempfile.mkdtemp(prefix="sensieve-demo-"))
    keep = False
    try:
        yield folder
    except ProcessFailed:
        keep = True
        raise
    finally:
        if not keep:
            shutil.rmtree(folder)
