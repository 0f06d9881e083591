"""The whole service on embedded servers, for as long as a `with` block lasts."""

import http.client
import os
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
from sensieve.demo import servers
from sensieve.demo.servers import LOOPBACK, Process

PATIENCE_SECONDS = 300


def scrape(port: int) -> dict[str, float]:
    """A worker's metrics, summed over labels; nothing while it is not listening."""
    totals: dict[str, float] = {}
    try:
        with closing(http.client.HTTPConnection(LOOPBACK, port, timeout=30)) as connection:
            connection.request("GET", "/metrics")
            text = connection.getresponse().read().decode()
    except OSError:
        return totals
    for family in text_string_to_metric_families(text):
        for sample in family.samples:
            totals[sample.name] = totals.get(sample.name, 0) + sample.value
    return totals


@dataclass(frozen=True)
class Service:
    workers: dict[str, Process]
    ports: dict[str, int]

    def drain(self, readings: int) -> dict[str, float]:
        """Wait until every reading is judged, then stop the workers. Return their metrics."""
        deadline = time.monotonic() + PATIENCE_SECONDS
        while True:
            content = scrape(self.ports["content"])
            context = scrape(self.ports["context"])
            read = content.get("sensieve_records_total") == readings
            if read and context.get("sensieve_judged_total") == content["sensieve_candidates_total"]:
                break
            for worker in self.workers.values():
                worker.check()
            if time.monotonic() > deadline:
                raise SensieveError(f"the workers did not finish within {PATIENCE_SECONDS} s")
            time.sleep(0.2)
        for worker in self.workers.values():
            if worker.stop():
                worker.check()
        return context | content


@contextmanager
def running(settings: Settings, worker_options: Sequence[str]) -> Iterator[Service]:
    """Points `settings` at the embedded servers, whatever the user's own are."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="sensieve-demo-")))
        stack.enter_context(servers.embedded_broker(folder, port := servers.free_port()))
        settings.kafka.servers = f"{LOOPBACK}:{port}"
        stack.enter_context(servers.store(folder, port := servers.free_port(), embedded=True))
        settings.redis.url = f"redis://{LOOPBACK}:{port}"
        env = {**os.environ, "SENSIEVE_KAFKA": settings.kafka.servers, "SENSIEVE_REDIS": settings.redis.url}
        service = Service({}, {})
        for name in "content", "context":
            service.ports[name] = port = servers.free_port()
            command = [sys.executable, "-m", "sensieve", name, "--metrics-port", str(port), *worker_options]
            service.workers[name] = stack.enter_context(Process(command, folder / f"{name} worker.log", env))
        yield service
