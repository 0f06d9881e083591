"""The workers as a service of somebody else's Faust app."""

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

# For a broker's URL that leaves one out.
DEFAULT_HOST = "127.0.0.1"
DEFAULT_PORT = 9092


def mount(
    app: Any,
    config: GivenConfig = None,
    *,
    sensors: GivenSensors = None,
    stages: Sequence[Stage] = ("content", "context"),
) -> Any:
    """Run Sensieve's workers for as long as a Faust app runs, and return the topic of their alerts.

    They are whole workers, in threads and consumer groups of their own, so no alert is lost or doubled whatever your
    agents do. If one of them fails, so does the app. No server is contacted until the app starts.

    Args:
        app: Your `faust.App`, before it is started. The workers use its brokers, unless the configuration or
            SENSIEVE_KAFKA names others.
        config: A TOML file, or a dictionary of its keys. It says where Redis is, and gives any logins.
        sensors: The sensor table, as a file or as a dictionary such as `{"meter-7": {"site": "north"}}`.
        stages: The workers to run: "content", "context" or both.

    Returns:
        A `faust.Topic` for your own agents. Each value is a dictionary with the fields of `Alert`.

    Raises:
        InputError: An argument or the configuration is wrong.

    Example:
        >>> import faust
        >>> import sensieve
        >>> app = faust.App("plant", broker="kafka://127.0.0.1:9092")
        >>> alerts = sensieve.mount(app, {"timezone": "Europe/Paris"})
        >>> alerts.get_topic_name()
        'sensieve.alerts'
        >>> @app.agent(alerts)
        ... async def page_someone(stream):
        ...     async for alert in stream:
        ...         print(alert["sensor_id"], alert["reason"])

        `app.main()` would now start the workers and the agent.
    """
    for stage in stages:
        if stage not in get_args(Stage):
            raise InputError(f'stages: "{stage}" is neither "content" nor "context"', fix="give a list of those")
    checked_config = configure(config, sensors)
    _default_to_brokers_of(app, checked_config.settings.kafka)

    mounted_workers: list[Worker] = []
    own_first_start = app.on_first_start

    async def make_workers_first() -> None:
        """Making a worker creates the topics. Faust would create them its own way if an agent asked for one first."""
        made = [await asyncio.to_thread(make_worker, stage, checked_config) for stage in stages]
        mounted_workers.extend(made)
        await own_first_start()

    app.on_first_start = make_workers_first

    # Faust takes a class and makes the instance itself, so the app and the workers go in as class attributes.
    attributes = {"app": app, "workers": mounted_workers, "__module__": __name__}
    app.service(type("Sensieve", (_WorkersService,), attributes))
    return app.topic(f"{checked_config.settings.prefix}.alerts", key_serializer="raw", value_serializer="json")


def _default_to_brokers_of(app: Any, kafka: KafkaSection) -> None:
    """Set the servers to the app's brokers, unless the configuration or the environment has named some."""
    if kafka.servers != KafkaSection().servers or os.environ.get("SENSIEVE_KAFKA"):
        return
    addresses = [f"{url.host or DEFAULT_HOST}:{url.port or DEFAULT_PORT}" for url in app.conf.broker]
    kafka.servers = ",".join(addresses)


class _WorkersService(mode.Service):  # type: ignore[misc]
    """Runs each worker in a thread, so that judging never blocks the app's event loop. Faust starts and stops it."""

    app: Any
    workers: list[Worker]

    async def on_start(self) -> None:
        self._stop = threading.Event()
        self._threads = [threading.Thread(target=self._work, args=[worker], daemon=True) for worker in self.workers]
        for thread in self._threads:
            thread.start()

    async def on_stop(self) -> None:
        self._stop.set()
        joins = [asyncio.to_thread(thread.join, GRACE_SECONDS) for thread in self._threads]
        await asyncio.gather(*joins)

    def _work(self, worker: Worker) -> None:
        """Run a worker until it is stopped. If it fails, crash the app."""
        try:
            worker.run(librdkafka.connect, self._stop)
        except Exception as error:
            asyncio.run_coroutine_threadsafe(self.app.crash(error), self.loop)
