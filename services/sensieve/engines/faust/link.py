"""The link of the Faust engine. `engines/link.py` says what each of its public methods promises."""

import asyncio
import logging
import queue
import tempfile
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from concurrent import futures
from contextlib import suppress
from functools import partial
from typing import Any

import faust
import mode
from faust.types import TP

from sensieve.core.errors import KafkaTrouble
from sensieve.engines.faust.driver import (
    STOP_SECONDS,
    IdempotentProducer,
    ReadRequest,
    cancel_other_tasks,
    consumer_class,
)
from sensieve.engines.link import GroupMember
from sensieve.kafka.security import Security
from sensieve.kafka.types import BATCH_RECORDS, POLL_SECONDS, Commit, Outgoing
from sensieve.protocol.records import Records

HAND_OVER_SECONDS = 30  # under Faust's rebalance timeout
COMMIT_SECONDS = 3
CLOSE_SECONDS = 4 * STOP_SECONDS + 1  # just over what `_stop_app` allows, and within the grace after a signal
RECHECK_SECONDS = POLL_SECONDS / 10  # while the app waits for the worker

# What the app passes to the worker: Faust's messages, or a call that tells the member of a rebalance.
InboxItem = list[Any] | Callable[[], None]

# Not under this package's name, whose loggers are Faust's own and are muted.
log = logging.getLogger("sensieve.engines")


class FaustLink:
    """Runs a Faust app in a thread of its own.

    Records and rebalances come to the worker's thread through one queue, the inbox. Records to send and offsets to
    commit go the other way as coroutines on the app's loop. The first failure there is raised by the next call here.
    """

    def __init__(self, member: GroupMember) -> None:
        self.topic = member.topic
        self.request = ReadRequest({})
        self._member = member
        self._inbox: queue.SimpleQueue[InboxItem] = queue.SimpleQueue()
        # Two counts, so that each is written by one thread only.
        self._records_put = 0
        self._records_taken = 0
        self._unconfirmed: list[futures.Future[None]] = []
        self._last_commit: futures.Future[None] | None = None
        self._failure: BaseException | None = None
        self._closing = False
        self._loop: Any = None
        self._thread = threading.Thread(target=self._run, name="faust", daemon=True)
        self._thread.start()

    # In the worker's thread.

    def read(self, offsets: Mapping[int, int]) -> None:
        self.request = ReadRequest(offsets)

    def poll(self) -> list[Records]:
        """Return all that has come since the last poll. A worker that is behind catches up only on larger batches."""
        self._raise_if_failed()
        messages = []
        rebalances = []
        for item in self._empty_inbox():
            if callable(item):
                rebalances.append(item)
            else:
                messages.extend(item)
        self._records_taken += len(messages)

        for tell_member in rebalances:
            self.read({})
            tell_member()

        by_partition = defaultdict(list)
        for message in messages:
            if message.request is self.request:
                by_partition[message.partition].append(message)
        self.request.delivered += sum(map(len, by_partition.values()))
        return [_records(self.topic, number, part) for number, part in by_partition.items()]

    def positions(self) -> dict[int, int]:
        positions = self.request.positions  # read once, since the app's thread replaces it
        if self.request.has_reached(positions):
            return positions.offsets
        return {}

    def send(self, outgoing: Sequence[Outgoing]) -> None:
        if outgoing:
            self._raise_if_failed()
            sending = asyncio.run_coroutine_threadsafe(self._send(outgoing), self._loop)
            self._unconfirmed.append(sending)

    def confirmed(self, seconds: float) -> bool:
        self._unconfirmed = list(futures.wait(self._unconfirmed, seconds).not_done)
        self._raise_if_failed()
        return not self._unconfirmed

    def commit(self, commits: Mapping[int, Commit]) -> None:
        self._raise_if_failed()
        self._last_commit = asyncio.run_coroutine_threadsafe(self._commit(commits), self._loop)

    def close(self) -> None:
        """An app that does not stop is left behind.

        Faust waits for its consumer's thread with a call that blocks the app's loop, where no timeout of ours can fire.
        """
        if self._last_commit is not None:
            futures.wait([self._last_commit], COMMIT_SECONDS)
        self._closing = True
        self._thread.join(CLOSE_SECONDS)
        if self._thread.is_alive():
            log.warning("Faust did not stop in %g s; the last offsets may not be committed", CLOSE_SECONDS)
        del self._member  # Faust's classes go on referring to the app, and so to this link

    def _empty_inbox(self) -> list[InboxItem]:
        """Return all that is in the inbox, waiting up to POLL_SECONDS for the first item."""
        try:
            items = [self._inbox.get(timeout=POLL_SECONDS)]
        except queue.Empty:
            return []
        for _ in range(self._inbox.qsize()):
            items.append(self._inbox.get())
        return items

    def _raise_if_failed(self) -> None:
        if self._failure is not None:
            said = self._member.cluster.security.credentials.scrub(repr(self._failure))
            raise KafkaTrouble(f"Faust failed: {said}")

    # In the app's thread.

    def _run(self) -> None:
        try:
            # Faust wants a folder, and leaves it empty.
            with tempfile.TemporaryDirectory(prefix="sensieve-faust-") as folder:
                asyncio.run(self._serve(folder))
        except BaseException as error:
            self._note_failure(error)

    def _note_failure(self, error: BaseException | None) -> None:
        """Keep the first failure, which the later ones are likely to follow from."""
        self._failure = self._failure or error

    async def _serve(self, folder: str) -> None:
        """Run the app until the link is closed. The loop outlasts a failure, so the worker's calls always find it."""
        self._loop = asyncio.get_running_loop()
        self._send_lock = asyncio.Lock()
        self._app = self._make_app(folder)
        self._app.finalize()
        starting = asyncio.ensure_future(self._app.start())
        while not self._closing:
            await asyncio.sleep(POLL_SECONDS)
            if self._failure is None:
                self._note_failure(self._find_failure(starting))
        await self._stop_app()

    def _find_failure(self, starting: asyncio.Future[Any]) -> Any:
        """Return the exception with which the app crashed, did not start or was refused by the group, or None."""
        if self._app.crash_reason:
            return self._app.crash_reason
        if starting.done() and starting.exception():
            return starting.exception()
        return self._app.consumer._thread.group_error()

    async def _stop_app(self) -> None:
        app = self._app
        # While Kafka is away, the app may wait for good to flush. Its consumer's thread leaves the group all the same.
        for service in app, app.consumer._thread:
            stopping = asyncio.ensure_future(service.stop())
            await asyncio.wait([stopping], timeout=2 * STOP_SECONDS)
        app.on_partitions_revoked.disconnect(self._on_revoked)
        app.on_rebalance_complete.disconnect(self._on_assigned)
        await cancel_other_tasks()

    def _make_app(self, folder: str) -> Any:
        app = faust.App(self._member.group, **_app_settings(self._member, folder))
        app.transport.Consumer = consumer_class(self)
        app.producer_transport.Producer = IdempotentProducer
        # Raw, or a record that is not JSON would end the stream without a word.
        topic = app.topic(self.topic, key_serializer="raw", value_serializer="raw", allow_empty=True)
        app.agent(topic, name="sensieve")(self._agent)
        app.on_partitions_revoked.connect(self._on_revoked)
        app.on_rebalance_complete.connect(self._on_assigned)
        return app

    async def _agent(self, stream: Any) -> None:
        """Put the stream's messages into the inbox. Wait while a full batch lies there already."""
        async for events in stream.noack_take(BATCH_RECORDS, within=POLL_SECONDS):
            while self._records_put - self._records_taken >= BATCH_RECORDS and not self._closing:
                await asyncio.sleep(RECHECK_SECONDS)
            self._records_put += len(events)
            self._inbox.put([event.message for event in events])

    async def _send(self, outgoing: Sequence[Outgoing]) -> None:
        """Send these records after those of earlier calls, and return when Kafka has confirmed them."""
        try:
            confirmations = []
            async with self._send_lock:
                send = self._app.producer.send
                for topic, partition, key, value in outgoing:
                    if self._failure:  # a later record must not hide the gap
                        break
                    confirmations.append(await send(topic, key, value, partition, timestamp=None, headers=None))
            await asyncio.gather(*confirmations)
        except Exception as error:
            self._note_failure(error)

    async def _commit(self, commits: Mapping[int, Commit]) -> None:
        """Commit on the consumer thread's own loop.

        In that thread's queue of calls, the commit could wait behind a rebalance that waits for the worker.
        """
        thread = self._app.consumer._thread
        by_partition = {TP(self.topic, number): commit for number, commit in commits.items()}
        committing = asyncio.wait_for(thread._commit(by_partition), COMMIT_SECONDS)
        with suppress(Exception):
            await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(committing, thread.thread_loop))

    async def _on_revoked(self, *_: Any, **__: Any) -> None:
        """Delay the rebalance until the worker has handed its partitions over, for HAND_OVER_SECONDS at most."""
        handed_over = threading.Event()
        deadline = time.monotonic() + HAND_OVER_SECONDS

        def hand_over() -> None:
            self._member.revoked(lost=False)
            handed_over.set()

        self._inbox.put(hand_over)
        while not handed_over.is_set() and not self._closing and time.monotonic() < deadline:
            await asyncio.sleep(RECHECK_SECONDS)

    async def _on_assigned(self, *_: Any, **__: Any) -> None:
        numbers = [each.partition for each in self._app.consumer.assignment()]
        self._inbox.put(partial(self._member.assigned, numbers))


def _app_settings(member: GroupMember, folder: str) -> dict[str, Any]:
    """Return the settings of an app that only reads one topic and sends: no tables, no web server, no acks."""
    return {
        "env": {},  # or BROKER_URL and its like would override what is given here
        "broker": [f"kafka://{server}" for server in member.cluster.servers],
        "broker_credentials": _credentials(member.cluster.security),
        "broker_client_id": "sensieve",
        "broker_session_timeout": member.session_seconds,
        "broker_heartbeat_interval": member.session_seconds / 10,
        "broker_max_poll_records": BATCH_RECORDS,
        "broker_commit_livelock_soft_timeout": float("inf"),  # it would take the missing acks for a hang
        "producer_linger": 0.002,
        "producer_request_timeout": 30,
        "datadir": folder,
        "web_enabled": False,
        "topic_allow_declare": False,
        "topic_disable_leader": True,
        "stream_wait_empty": False,
        "stream_recovery_delay": 0,
        "stream_buffer_maxsize": BATCH_RECORDS,
        "agent_supervisor": mode.CrashingSupervisor,
    }


def _credentials(security: Security) -> Any:
    if security.sasl:
        return faust.SASLCredentials(
            username=security.credentials.user,
            password=security.credentials.password,
            mechanism=security.sasl,
            ssl_context=security.tls,
        )
    if security.tls:
        return faust.SSLCredentials(security.tls)
    return None


def _records(topic: str, partition: int, messages: list[Any]) -> Records:
    """Return consecutive messages of one partition as Records."""
    by_offset = {message.offset: message for message in messages}
    return Records(
        topic=topic,
        partition=partition,
        offsets=list(by_offset),
        values=[message.value for message in messages],
        key=lambda offset: by_offset[offset].key,
        sent=lambda offset: round(by_offset[offset].timestamp * 1000),  # Faust gives seconds
    )
