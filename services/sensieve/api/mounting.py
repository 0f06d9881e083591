"""The workers as services of somebody else's Faust app."""

import asyncio
import os
import threading
from collections.abc import Sequence
from typing import Any, get_args

import mode

from sensieve.api.configuring import GivenConfig, GivenSensors, configure
from sensieve.config.settings import KafkaSection
from sensieve.core.errors import InputError
from sensieve.engines import librdkafka
from sensieve.runtime.shutdown import GRACE_SECONDS
from sensieve.worker.lifecycle import Worker
from sensieve.worker.startup import Stage, make_worker


def mount(
    app: Any,
    config: GivenConfig = None,
    *,
    sensors: GivenSensors = None,
    stages: Sequence[Stage] = ("content", "context"),
) -> Any:
    """Run the stages for as long as this `faust.App` runs. Return its topic of alerts, for your own agents.

    They are whole workers with consumer groups of their own, so no alert is lost or doubled whatever your agents do.
    They use the app's brokers, unless the configuration or the environment names others.
    """
    if unknown := [stage for stage in stages if stage not in get_args(Stage)]:
        raise InputError(f'stages: "{unknown[0]}" is neither "content" nor "context"; give a list of those')
    settled = configure(config, sensors)
    kafka = settled.settings.kafka
    if kafka.servers == KafkaSection().servers and not os.environ.get("SENSIEVE_KAFKA"):
        kafka.servers = ",".join(f"{url.host or '127.0.0.1'}:{url.port or 9092}" for url in app.conf.broker)
    workers: list[Worker] = []
    first_start = app.on_first_start

    async def before_the_agents() -> None:
        """The topics must be there before agents ask for them, or Faust would create them its own way."""
        workers.extend([await asyncio.to_thread(make_worker, stage, settled) for stage in stages])
        await first_start()

    app.on_first_start = before_the_agents
    app.service(type("Sensieve", (_Workers,), {"app": app, "workers": workers, "__module__": __name__}))
    return app.topic(f"{settled.settings.prefix}.alerts", key_serializer="raw", value_serializer="json")


class _Workers(mode.Service):  # type: ignore[misc]
    """Each has a thread, so that judging never holds up the app's event loop. If one fails, so does the app."""

    app: Any
    workers: list[Worker]

    async def on_start(self) -> None:
        self._stop = threading.Event()
        self._threads = [threading.Thread(target=self._work, args=[each], daemon=True) for each in self.workers]
        for thread in self._threads:
            thread.start()

    async def on_stop(self) -> None:
        self._stop.set()
        await asyncio.gather(*(asyncio.to_thread(thread.join, GRACE_SECONDS) for thread in self._threads))

    def _work(self, worker: Worker) -> None:
        try:
            worker.run(librdkafka.connect, self._stop)
        except Exception as error:
            asyncio.run_coroutine_threadsafe(self.app.crash(error), self.loop)
