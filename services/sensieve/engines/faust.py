"""The second engine, on faust-streaming.

Faust's own offset keeping is left out of use: it commits records whose handler raised, and tells of a
revocation only after it has waited for acks. Here nothing is acked, the position comes from the
checkpoint, and offsets are committed after it.
"""

import asyncio
import tempfile
import threading
from collections import defaultdict
from collections.abc import AsyncIterator, Iterable, Mapping
from contextlib import asynccontextmanager, suppress
from typing import Any

import faust
import mode
from faust.transport.drivers import aiokafka as driver
from faust.types import TP

from sensieve.engines.cluster import SESSION_SECONDS
from sensieve.engines.roles import Outgoing, Records
from sensieve.engines.worker import BATCH_RECORDS, POLL_SECONDS, Worker
from sensieve.errors import SensieveError


def run(worker: Worker, stop: threading.Event) -> None:
    """Work until `stop` is set, then checkpoint and leave the group."""

    async def main() -> None:
        with tempfile.TemporaryDirectory(prefix="sensieve-faust-") as folder:  # Faust wants one, and leaves it empty
            await _Engine(worker, stop, folder).run()

    asyncio.run(main())


class _Producer(driver.Producer):  # type: ignore[misc]
    def _settings_extra(self) -> Mapping[str, Any]:
        return {"enable_idempotence": True}


class _ConsumerThread(driver.AIOKafkaConsumerThread):  # type: ignore[misc]
    def _create_worker_consumer(self, transport: Any) -> Any:
        consumer = super()._create_worker_consumer(transport)
        consumer._isolation_level = "read_committed"  # Faust offers this only with its own transactions
        return consumer


class _Engine:
    def __init__(self, worker: Worker, stop: threading.Event, folder: str) -> None:
        self._worker = worker
        self._lock = asyncio.Lock()  # a checkpoint must not fall between a batch and its outputs
        self._stop = stop
        self._failure: BaseException | None = None
        self._unconfirmed: list[Any] = []
        self._quiet_positions: dict[int, int] = {}
        self._app = app = faust.App(
            worker.group,
            broker=[f"kafka://{server}" for server in worker.role.cluster.servers],
            broker_client_id="sensieve",
            broker_session_timeout=SESSION_SECONDS,
            broker_heartbeat_interval=1,
            broker_max_poll_records=BATCH_RECORDS,
            broker_commit_livelock_soft_timeout=float("inf"),  # it would take the missing acks for a hang
            producer_linger=0.002,
            datadir=folder,
            web_enabled=False,
            topic_allow_declare=False,
            topic_disable_leader=True,
            stream_wait_empty=False,
            stream_recovery_delay=0,
            stream_buffer_maxsize=BATCH_RECORDS,
            agent_supervisor=mode.CrashingSupervisor,
        )

        class Consumer(driver.Consumer):  # type: ignore[misc]
            def _new_consumer_thread(self) -> Any:
                return _ConsumerThread(self, loop=self.loop, beacon=self.beacon)

            async def seek_to_committed(self) -> Mapping[TP, int]:
                offsets = {TP(worker.topic, number): offset for number, offset in worker.offsets.items()}
                offsets = {partition: offsets[partition] for partition in offsets.keys() & self.assignment()}
                await self.seek_wait(offsets)
                return offsets

            def verify_event_path(self, now: float, tp: TP) -> None:
                """Faust would log an error for each partition that is idle or not acked."""

        app.transport.Consumer = Consumer
        app.producer_transport.Producer = _Producer
        # Raw, or a record that is not JSON would end the stream without a word.
        topic = app.topic(worker.topic, key_serializer="raw", value_serializer="raw", allow_empty=True)
        app.agent(topic, name="sensieve")(self._agent)
        app.on_partitions_revoked.connect(self._revoked)
        app.on_rebalance_complete.connect(self._assigned)

    async def run(self) -> None:
        self._app.finalize()
        starting = asyncio.ensure_future(self._app.start())
        while not self._stop.is_set() and not self._app.crashed and not (starting.done() and starting.exception()):
            await asyncio.sleep(POLL_SECONDS)
            async with self._step():
                if self._worker.tick_due():
                    await self._tick()
                if self._worker.checkpoint_due():
                    await self._checkpoint()
        await self._revoked()
        crash = self._app.crash_reason or (starting.exception() if starting.done() else None)
        await self._app.stop()
        if self._failure:
            raise self._failure
        if crash:
            raise SensieveError(f"Faust failed: {crash!r}")

    @asynccontextmanager
    async def _step(self) -> AsyncIterator[None]:
        """After a failure nothing more is handled or checkpointed, and `run` raises it."""
        async with self._lock:
            try:
                yield
            except Exception as error:
                self._worker.revoke()
                self._failure = self._failure or error
                self._stop.set()

    async def _agent(self, stream: Any) -> None:
        async for events in stream.noack_take(BATCH_RECORDS, within=POLL_SECONDS):
            async with self._step():
                self._quiet_positions = {}
                by_partition = defaultdict(list)
                for event in events:
                    if event.message.generation_id == self._app.consumer_generation_id:
                        by_partition[event.message.partition].append(event.message)
                for partition, messages in by_partition.items():
                    offsets, values = [m.offset for m in messages], [m.value for m in messages]
                    keys = {message.offset: message.key for message in messages}
                    await self._send(self._worker.handle(Records(partition, offsets, values, keys.get)))

    async def _tick(self) -> None:
        """Faust fetches ahead of the agent, so its positions count only once a whole tick has brought nothing."""
        await self._send(self._worker.tick(self._quiet_positions))
        if not self._app.rebalancing:
            with suppress(Exception):  # a rebalance may begin at any moment
                self._quiet_positions = {
                    number: await asyncio.wait_for(self._app.consumer.position(TP(self._worker.topic, number)), 1)
                    for number in self._worker.offsets
                }

    async def _send(self, outgoing: Iterable[Outgoing]) -> None:
        for record in outgoing:
            sent = await self._app.producer.send(record.topic, record.key, record.value, record.partition, None, None)
            self._unconfirmed.append(sent)

    async def _checkpoint(self) -> None:
        unconfirmed, self._unconfirmed = self._unconfirmed, []
        try:
            await asyncio.gather(*unconfirmed)
        except Exception as error:
            raise SensieveError(f"Kafka failed: {error!r}") from None
        if (saved := self._worker.checkpoint()) and not self._app.rebalancing:
            await self._app.consumer._commit({TP(self._worker.topic, number): at for number, at in saved.items()})

    async def _revoked(self, *_: Any, **__: Any) -> None:
        async with self._step():
            await self._checkpoint()
            self._worker.revoke()
            self._quiet_positions = {}

    async def _assigned(self, *_: Any, **__: Any) -> None:
        await self._revoked()
        async with self._step():
            if not self._stop.is_set():
                self._worker.assign(partition.partition for partition in self._app.consumer.assignment())
