"""Faust's aiokafka driver, changed so that it reads where the worker says, and keeps no offsets of its own.

Most methods here override private ones of Faust, which is why pyproject.toml allows only one minor version of it.
"""

import asyncio
import time
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, Protocol

import aiokafka.client
from aiokafka.protocol.metadata import MetadataRequest
from faust.transport.drivers import aiokafka as driver
from faust.types import TP
from mode.threads import WorkerThread

from sensieve.kafka.types import POLL_SECONDS, Commit

FETCH_SECONDS = 0.1
POSITION_SECONDS = 0.25  # between two looks at the consumer's positions
STOP_SECONDS = 4


class Positions(NamedTuple):
    """The consumer's next offsets, by partition, at a moment when it had fetched so many records."""

    fetched: int
    offsets: dict[int, int]


class ReadRequest:
    """One call of `Link.read`, and how far it has been carried out.

    Each record is marked with the request that it was fetched for. That tells apart those which were already on their
    way when the worker asked for something else.
    """

    def __init__(self, offsets: Mapping[int, int]) -> None:
        self.offsets = dict(offsets)  # where to begin, by partition
        self.fetched = 0  # records that the consumer has got from Kafka
        self.delivered = 0  # records that the worker has got from `poll`
        self.positions = Positions(fetched=0, offsets={})

    def has_reached(self, positions: Positions) -> bool:
        """Return whether the worker has been given every record before these positions."""
        return self.delivered >= positions.fetched


class Requester(Protocol):
    """What the consumer needs of the link. The worker's thread may replace `request` at any time."""

    topic: str
    request: ReadRequest


class IdempotentProducer(driver.Producer):  # type: ignore[misc]
    """Keeps the order of records through retries."""

    def _settings_extra(self) -> Mapping[str, Any]:
        return {"enable_idempotence": True}


class _DaemonThread(WorkerThread):  # type: ignore[misc]
    """A thread that does not keep the process from ending, should the link have to leave it behind."""

    def __init__(self, service: Any, **options: Any) -> None:
        super().__init__(service, **options)
        self.daemon = True


class _ConsumerThread(driver.AIOKafkaConsumerThread):  # type: ignore[misc]
    """The thread in which Faust runs aiokafka's consumer."""

    Worker = _DaemonThread

    def _create_worker_consumer(self, transport: Any) -> Any:
        consumer = super()._create_worker_consumer(transport)
        consumer._isolation_level = "read_committed"  # Faust offers this only with its own transactions
        return consumer

    async def on_thread_stop(self) -> None:
        """Stop as Faust does, but wait no longer than STOP_SECONDS for that."""
        stopping = asyncio.ensure_future(super().on_thread_stop())
        await asyncio.wait([stopping], timeout=STOP_SECONDS)

    async def _gather_remaining_tasks(self) -> None:
        await cancel_other_tasks()

    def group_error(self) -> BaseException | None:
        """Return the error with which the group has refused this member, if it has.

        Faust never asks, and would wait for good to join.
        """
        coordinator = self._consumer and self._consumer._coordinator
        return getattr(coordinator, "_pending_exception", None)

    async def _commit(self, offsets: Mapping[TP, Commit]) -> bool:
        """Commit these offsets, or raise. Faust's own method would crash the app if it failed."""
        commits = {driver.ensure_aiokafka_TP(partition): commit for partition, commit in offsets.items()}
        await self._ensure_consumer().commit(commits)
        return True


class _Consumer(driver.Consumer):  # type: ignore[misc]
    """Fetches what the link's latest ReadRequest asks for."""

    link: Requester  # set by `consumer_class`
    _request: ReadRequest | None = None  # the one whose offsets it has gone to
    _positions_noted_at = 0.0

    def _new_consumer_thread(self) -> Any:
        return _ConsumerThread(self, loop=self.loop, beacon=self.beacon)

    async def seek_to_committed(self) -> Mapping[TP, int]:
        """Do nothing, since the offsets come from the worker's checkpoints."""
        return {}

    def verify_event_path(self, now: float, tp: TP) -> None:
        """Do nothing. Faust would log an error for each partition that is idle or not acked."""

    async def _wait_next_records(self, timeout: float) -> tuple[Any, set[TP]]:
        """Return the next records by partition, and the partitions that are being read."""
        if not self.flow_active:
            await self.wait(self.can_resume_flow)

        request = self.link.request
        offsets = {TP(self.link.topic, number): offset for number, offset in request.offsets.items()}
        if not offsets or not offsets.keys() <= self.assignment():
            await self.sleep(POLL_SECONDS)
            return {}, set()

        with suppress(driver.IllegalStateError, AssertionError):  # a rebalance has begun, and a new request will come
            if request is not self._request:
                await self.seek_wait(offsets)
                self._request = request
            await self._note_positions(request)
            self._read_offset.clear()  # or Faust would drop the records of a log that has gone back
            records = await self._getmany(active_partitions=set(offsets), timeout=FETCH_SECONDS)
            request.fetched += sum(map(len, records.values()))
            return records, set(offsets)
        return {}, set()

    async def _note_positions(self, request: ReadRequest) -> None:
        """Note the present positions, but only once the worker has reached the last ones, or it might reach none."""
        is_due = time.monotonic() - self._positions_noted_at > POSITION_SECONDS
        if is_due and request.has_reached(request.positions):
            self._positions_noted_at = time.monotonic()
            offsets = {number: await self.position(TP(self.link.topic, number)) for number in request.offsets}
            request.positions = Positions(request.fetched, offsets)

    def _to_message(self, tp: TP, record: Any) -> Any:
        message = super()._to_message(tp, record)
        message.request = self._request
        return message


def consumer_class(link: Requester) -> type:
    """Return a consumer class that reads for this link. Faust creates the instance, and passes nothing of ours."""
    # Faust names a class's logger after its module, and `cli/main.py` mutes this package's loggers.
    return type("Consumer", (_Consumer,), {"link": link, "__module__": __name__})


def forbid_topic_creation() -> None:
    """Keep aiokafka from having a deleted topic back at once, with one partition. It has no setting for this."""
    aiokafka.client.MetadataRequest = partial(MetadataRequest, allow_auto_topic_creation=False)


async def cancel_other_tasks() -> None:
    """Cancel this loop's other tasks until none is left. Once is not enough: aiokafka's fetcher can swallow that."""
    while others := asyncio.all_tasks() - {asyncio.current_task()}:
        for task in others:
            task.cancel()
        await asyncio.wait(others, timeout=POLL_SECONDS)
