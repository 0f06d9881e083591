"""The second engine, on faust-streaming. Its app runs in a thread of its own, and an agent hands over the records.

Faust's own offset keeping is left out of use: it commits records whose handler raised, and tells of a
revocation only after it has waited for acks. Here nothing is acked, and the worker says where to read.
Each such instruction begins a turn, by which records that were already on their way are told apart.
"""

import asyncio
import queue
import tempfile
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from concurrent import futures
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import aiokafka.client
import faust
import mode
from aiokafka.protocol.metadata import MetadataRequest
from faust.transport.drivers import aiokafka as driver
from faust.types import TP

from sensieve.core.errors import KafkaTrouble
from sensieve.engines.link import GroupMember, Link
from sensieve.kafka.security import Security
from sensieve.kafka.types import BATCH_RECORDS, POLL_SECONDS, Commit, Outgoing
from sensieve.protocol.records import Records

FETCH_SECONDS = 0.1
POSITION_SECONDS = 0.25
HAND_OVER_SECONDS = 30  # under Faust's rebalance timeout
COMMIT_SECONDS = 3
STOP_SECONDS = 4


def connect(member: GroupMember) -> Link:
    # aiokafka has no setting for this, and would have a deleted topic back at once, with one partition.
    aiokafka.client.MetadataRequest = partial(MetadataRequest, allow_auto_topic_creation=False)
    return _Link(member)


class _Turn:
    def __init__(self, offsets: Mapping[int, int]) -> None:
        self.offsets = dict(offsets)
        self.fetched = self.given = 0  # records
        self.positions = _Positions(0, {})


class _Positions(NamedTuple):
    fetched: int  # they hold once so many records have been given
    offsets: dict[int, int]


class _Producer(driver.Producer):  # type: ignore[misc]
    def _settings_extra(self) -> Mapping[str, Any]:
        return {"enable_idempotence": True}


class _ConsumerThread(driver.AIOKafkaConsumerThread):  # type: ignore[misc]
    def _create_worker_consumer(self, transport: Any) -> Any:
        consumer = super()._create_worker_consumer(transport)
        consumer._isolation_level = "read_committed"  # Faust offers this only with its own transactions
        return consumer

    async def on_thread_stop(self) -> None:
        await asyncio.wait([asyncio.ensure_future(super().on_thread_stop())], timeout=STOP_SECONDS)

    async def _gather_remaining_tasks(self) -> None:
        await _cancel_other_tasks()

    def group_error(self) -> BaseException | None:
        """Faust never asks, and would wait for good to join a group that has refused it."""
        coordinator = self._consumer and self._consumer._coordinator
        return getattr(coordinator, "_pending_exception", None)

    async def _commit(self, offsets: Mapping[TP, Commit]) -> bool:
        """Faust's own would crash the app if this failed."""
        await self._ensure_consumer().commit({driver.ensure_aiokafka_TP(tp): at for tp, at in offsets.items()})
        return True


class _Consumer(driver.Consumer):  # type: ignore[misc]
    link: "_Link"
    _turn: _Turn | None = None
    _positioned = 0.0

    def _new_consumer_thread(self) -> Any:
        return _ConsumerThread(self, loop=self.loop, beacon=self.beacon)

    async def seek_to_committed(self) -> Mapping[TP, int]:
        return {}

    def verify_event_path(self, now: float, tp: TP) -> None:
        """Faust would log an error for each partition that is idle or not acked."""

    async def _wait_next_records(self, timeout: float) -> tuple[Any, set[TP]]:
        if not self.flow_active:
            await self.wait(self.can_resume_flow)
        turn = self.link.turn
        offsets = {TP(self.link.topic, number): offset for number, offset in turn.offsets.items()}
        if not offsets or not offsets.keys() <= self.assignment():
            await self.sleep(POLL_SECONDS)
            return {}, set()
        with suppress(driver.IllegalStateError, AssertionError):  # a rebalance has begun, and a new turn will
            if turn is not self._turn:
                await self.seek_wait(offsets)
                self._turn = turn
            await self._note_positions(turn)
            self._read_offset.clear()  # or Faust would drop the records of a log that has gone back
            records = await self._getmany(active_partitions=set(offsets), timeout=FETCH_SECONDS)
            turn.fetched += sum(map(len, records.values()))
            return records, set(offsets)
        return {}, set()

    async def _note_positions(self, turn: _Turn) -> None:
        if time.monotonic() - self._positioned > POSITION_SECONDS and turn.given >= turn.positions.fetched:
            self._positioned = time.monotonic()
            offsets = {number: await self.position(TP(self.link.topic, number)) for number in turn.offsets}
            turn.positions = _Positions(turn.fetched, offsets)

    def _to_message(self, tp: TP, record: Any) -> Any:
        message = super()._to_message(tp, record)
        message.turn = self._turn
        return message


class _Link:
    def __init__(self, member: GroupMember) -> None:
        self.topic = member.topic
        self.turn = _Turn({})
        self._member = member
        self._inbox: queue.SimpleQueue[list[Any] | Callable[[], None]] = queue.SimpleQueue()
        self._put = self._taken = 0  # records, through the inbox
        self._unconfirmed: list[futures.Future[None]] = []
        self._committing: futures.Future[None] | None = None
        self._failure: BaseException | None = None
        self._closing = False
        self._loop: Any = None
        self._thread = threading.Thread(target=self._run, name="faust", daemon=True)
        self._thread.start()

    def read(self, offsets: Mapping[int, int]) -> None:
        self.turn = _Turn(offsets)

    def poll(self) -> list[Records]:
        """All that has come since the last time: a worker that is behind must get larger batches, or it stays so."""
        self._check()
        try:
            items = [self._inbox.get(timeout=POLL_SECONDS), *(self._inbox.get() for _ in range(self._inbox.qsize()))]
        except queue.Empty:
            return []
        messages = [message for item in items if not callable(item) for message in item]
        self._taken += len(messages)
        for rebalance in filter(callable, items):
            self.read({})
            rebalance()
        by_partition = defaultdict(list)
        for message in messages:
            if message.turn is self.turn:
                by_partition[message.partition].append(message)
        self.turn.given += sum(map(len, by_partition.values()))
        return [_records(self.topic, number, part) for number, part in by_partition.items()]

    def positions(self) -> dict[int, int]:
        positions = self.turn.positions
        return positions.offsets if self.turn.given >= positions.fetched else {}

    def send(self, outgoing: Sequence[Outgoing]) -> None:
        if outgoing:
            self._check()
            self._unconfirmed.append(asyncio.run_coroutine_threadsafe(self._send(outgoing), self._loop))

    def confirmed(self, seconds: float) -> bool:
        self._unconfirmed = list(futures.wait(self._unconfirmed, seconds).not_done)
        self._check()
        return not self._unconfirmed

    def commit(self, commits: Mapping[int, Commit]) -> None:
        self._check()
        self._committing = asyncio.run_coroutine_threadsafe(self._commit(commits), self._loop)

    def close(self) -> None:
        futures.wait([self._committing] if self._committing else [], COMMIT_SECONDS)
        self._closing = True
        self._thread.join()
        del self._member  # Faust's classes keep hold of the app, and so of the link

    def _check(self) -> None:
        if self._failure is not None:
            said = self._member.cluster.security.credentials.scrub(repr(self._failure))
            raise KafkaTrouble(f"Faust failed: {said}")

    def _run(self) -> None:
        try:
            with tempfile.TemporaryDirectory(
                prefix="sensieve-faust-"
            ) as folder:  # Faust wants one, and leaves it empty
                asyncio.run(self._serve(folder))
        except BaseException as error:
            self._failure = self._failure or error

    async def _serve(self, folder: str) -> None:
        """The loop runs until the link is closed, so that the worker's calls always find it."""
        self._loop, self._in_order = asyncio.get_running_loop(), asyncio.Lock()
        self._app = app = self._make_app(folder)
        app.finalize()
        starting = asyncio.ensure_future(app.start())
        while not self._closing:
            await asyncio.sleep(POLL_SECONDS)
            self._failure = self._failure or app.crash_reason or (starting.exception() if starting.done() else None)
            self._failure = self._failure or app.consumer._thread.group_error()
        # The first may wait for good to flush, while Kafka is away. The second leaves the group all the same.
        for service in app, app.consumer._thread:
            await asyncio.wait([asyncio.ensure_future(service.stop())], timeout=2 * STOP_SECONDS)
        app.on_partitions_revoked.disconnect(self._revoked)
        app.on_rebalance_complete.disconnect(self._assigned)
        await _cancel_other_tasks()

    def _make_app(self, folder: str) -> Any:
        member = self._member
        app = faust.App(
            member.group,
            env={},  # or BROKER_URL and its like would override what is given here
            broker=[f"kafka://{server}" for server in member.cluster.servers],
            broker_credentials=_credentials(member.cluster.security),
            broker_client_id="sensieve",
            broker_session_timeout=member.session_seconds,
            broker_heartbeat_interval=member.session_seconds / 10,
            broker_max_poll_records=BATCH_RECORDS,
            broker_commit_livelock_soft_timeout=float("inf"),  # it would take the missing acks for a hang
            producer_linger=0.002,
            producer_request_timeout=30,
            datadir=folder,
            web_enabled=False,
            topic_allow_declare=False,
            topic_disable_leader=True,
            stream_wait_empty=False,
            stream_recovery_delay=0,
            stream_buffer_maxsize=BATCH_RECORDS,
            agent_supervisor=mode.CrashingSupervisor,
        )
        app.transport.Consumer = type("Consumer", (_Consumer,), {"link": self, "__module__": __name__})
        app.producer_transport.Producer = _Producer
        # Raw, or a record that is not JSON would end the stream without a word.
        topic = app.topic(member.topic, key_serializer="raw", value_serializer="raw", allow_empty=True)
        app.agent(topic, name="sensieve")(self._agent)
        app.on_partitions_revoked.connect(self._revoked)
        app.on_rebalance_complete.connect(self._assigned)
        return app

    async def _agent(self, stream: Any) -> None:
        async for events in stream.noack_take(BATCH_RECORDS, within=POLL_SECONDS):
            while self._put - self._taken >= BATCH_RECORDS and not self._closing:
                await asyncio.sleep(POLL_SECONDS / 10)
            self._put += len(events)
            self._inbox.put([event.message for event in events])

    async def _send(self, outgoing: Sequence[Outgoing]) -> None:
        try:
            async with self._in_order:
                send = self._app.producer.send
                sent = [
                    await send(r.topic, r.key, r.value, r.partition, None, None) for r in outgoing if not self._failure
                ]
            await asyncio.gather(*sent)
        except Exception as error:
            self._failure = self._failure or error

    async def _commit(self, offsets: Mapping[int, Commit]) -> None:
        """Not through the consumer thread's queue, where it could wait behind a rebalance that waits for us."""
        thread = self._app.consumer._thread
        commit = asyncio.wait_for(thread._commit({TP(self.topic, n): at for n, at in offsets.items()}), COMMIT_SECONDS)
        with suppress(Exception):
            await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(commit, thread.thread_loop))

    async def _revoked(self, *_: Any, **__: Any) -> None:
        handed_over = threading.Event()
        deadline = time.monotonic() + HAND_OVER_SECONDS

        def hand_over() -> None:
            self._member.revoked(lost=False)
            handed_over.set()

        self._inbox.put(hand_over)
        while not (handed_over.is_set() or self._closing) and time.monotonic() < deadline:
            await asyncio.sleep(POLL_SECONDS / 10)

    async def _assigned(self, *_: Any, **__: Any) -> None:
        self._inbox.put(partial(self._member.assigned, [tp.partition for tp in self._app.consumer.assignment()]))


def _records(topic: str, partition: int, messages: list[Any]) -> Records:
    at = {message.offset: message for message in messages}
    values = [message.value for message in messages]
    return Records(topic, partition, list(at), values, lambda n: at[n].key, lambda n: round(at[n].timestamp * 1000))


async def _cancel_other_tasks() -> None:
    """Again and again, since aiokafka's fetcher can swallow a cancellation."""
    while others := asyncio.all_tasks() - {asyncio.current_task()}:
        for task in others:
            task.cancel()
        await asyncio.wait(others, timeout=POLL_SECONDS)


def _credentials(security: Security) -> Any:
    if security.sasl:
        login = {"username": security.credentials.user, "password": security.credentials.password}
        return faust.SASLCredentials(**login, mechanism=security.sasl, ssl_context=security.tls)
    return security.tls and faust.SSLCredentials(security.tls)
