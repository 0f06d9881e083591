"""Restores and saves a worker's partitions in other threads, so that a slow Redis never holds up its group."""

import logging
import threading
import time
from collections.abc import Callable, Collection
from concurrent.futures import Future, wait
from typing import Any, TypeVar

from sensieve.core.errors import RedisTrouble, ServerError
from sensieve.core.state.fields import size_of
from sensieve.store.checkpoints import Checkpoint, CheckpointLost, Checkpoints, StaleOwner, Version
from sensieve.worker.checkpointing.restore import label_of, restore
from sensieve.worker.partition import Partition
from sensieve.worker.role import Role

RESTORES_AT_ONCE = 4
ROUND_BYTES = 2**23  # more at once would hold up the readings noticeably
RETRY_SECONDS = 1
PROBE_SECONDS = 1  # an idle worker, too, must notice that Redis is away or empty
SLOW_SECONDS = 5
FENCED_SECONDS = 2  # before claiming again: time for the group to say that the partition is another's

Result = TypeVar("Result")

log = logging.getLogger(__name__)


class Keeper:
    """A partition that a rebalance gives back keeps its state in memory. If it had another owner, its epoch tells."""

    def __init__(self, role: Role[Any], checkpoints: Checkpoints, also_probe: Callable[[], object]) -> None:
        self.partitions: dict[int, Partition[Any]] = {}
        self.assigned: frozenset[int] | None = None  # None while the worker is not in its group
        self._role = role
        self._checkpoints = checkpoints
        self._also_probe = also_probe
        self._restoring: dict[int, Future[Partition[Any]]] = {}
        self._restore_after: dict[int, float] = {}
        self._unsaved: list[tuple[Partition[Any], Checkpoint]] = []
        self._in_round = self._unsaved
        self._round: Future[dict[Partition[Any], Exception]] | None = None
        self._round_began = self._assigned_at = 0.0
        self._failures: dict[int | None, ServerError] = {}  # of a partition's restore, or of a round

    @property
    def trouble(self) -> ServerError | None:
        if (
            self._round
            and not self._failures
            and time.monotonic() - max(self._round_began, self._checkpoints.last_progress) > SLOW_SECONDS
        ):
            return RedisTrouble(f"Redis has not answered for {SLOW_SECONDS} s")
        return next(iter(self._failures.values()), None)

    @property
    def restored(self) -> bool:
        return self.assigned is not None and self.assigned <= self.partitions.keys()

    @property
    def slow_to_restore(self) -> bool:
        return time.monotonic() - self._assigned_at > SLOW_SECONDS

    @property
    def saving(self) -> bool:
        return bool(self._unsaved)

    def assign(self, numbers: Collection[int]) -> None:
        self.assigned = frozenset(numbers)
        self._assigned_at = time.monotonic()
        self.partitions = {number: partition for number, partition in self.partitions.items() if number in numbers}
        self._restoring = {number: job for number, job in self._restoring.items() if number in numbers}
        self._failures = {key: error for key, error in self._failures.items() if key is None or key in numbers}

    def save(self, since: float) -> tuple[int, bool]:
        """Take checkpoints of the partitions that have moved, but not of those that have had one `since` then.

        Their outputs must be confirmed, and none `saving`. Those that have waited longest come first, until there is
        enough for a round. Return the bytes, and whether that is all.
        """
        self._unsaved = []
        size = 0
        for each in sorted(self.partitions.values(), key=lambda each: (not each.whole, each.checkpointed)):
            if each.changed and (each.whole or each.checkpointed < since):
                if size > ROUND_BYTES:
                    return size, False
                self._unsaved.append((each, checkpoint := each.checkpoint()))
                size += size_of(checkpoint.changes)
        return size, True

    def tend(self, seconds: float = 0) -> None:
        """Take in what has finished, waiting this long for the present round, and start what is due."""
        if self._round and wait([self._round], seconds).done:
            self._end_round(self._round)
        elif seconds and not self._round:
            time.sleep(0 if self._round_due() else seconds)
        if not self._round and self._round_due():
            self._begin_round()
        for number, job in list(self._restoring.items()):
            if job.done():
                self._end_restore(number, self._restoring.pop(number))
        for number in sorted((self.assigned or frozenset()) - self.partitions.keys() - self._restoring.keys()):
            if len(self._restoring) < RESTORES_AT_ONCE and time.monotonic() >= self._restore_after.get(number, 0):
                self._restoring[number] = _in_background(restore, self._role, self._checkpoints, number)

    def _round_due(self) -> bool:
        if None in self._failures:
            return time.monotonic() - self._round_began >= RETRY_SECONDS
        return self.saving or time.monotonic() - self._round_began >= PROBE_SECONDS

    def _begin_round(self) -> None:
        self._in_round = unsaved = self._unsaved
        saving = dict(unsaved)
        others = {each: Version(each.epoch, each.serial) for each in self.partitions.values() if each not in saving}
        self._round = _in_background(self._run_round, unsaved, others)
        self._round_began = time.monotonic()

    def _run_round(
        self, unsaved: list[tuple[Partition[Any], Checkpoint]], others: dict[Partition[Any], Version]
    ) -> dict[Partition[Any], Exception]:
        self._also_probe()
        wrong = self._checkpoints.verify({each.number: held for each, held in others.items()})
        problems = {each: wrong[each.number] for each in others if each.number in wrong}
        for partition, checkpoint in unsaved:
            # It was saved in a round that failed later, and what it lent has changed since.
            if partition.saved_serial == checkpoint.serial:
                continue
            try:
                with self._role.metrics.checkpoint_time.time():
                    self._checkpoints.save(checkpoint)
                partition.note_saved(checkpoint)
                self._role.metrics.checkpoint_bytes.inc(size_of(checkpoint.changes))
            except (StaleOwner, CheckpointLost) as error:
                problems[partition] = error
        return problems

    def _end_round(self, job: Future[dict[Partition[Any], Exception]]) -> None:
        self._round = None
        try:
            problems = job.result()
        except ServerError as error:
            self._failures[None] = error
            return
        self._failures.pop(None, None)
        if self._in_round is self._unsaved:
            self._unsaved = self._in_round = []
        for partition, problem in problems.items():
            partition.lent &= any(partition is each for each, _ in self._unsaved)
            if self.partitions.get(partition.number) is not partition:
                continue
            if isinstance(problem, StaleOwner):
                del self.partitions[partition.number]
                self._fenced(partition.number)
            elif not partition.whole:
                log.error("Redis has lost the latest checkpoint of %s; writing it again from memory", partition.label)
                self._role.metrics.recoveries.labels("redis_lost").inc()
                partition.whole = partition.changed = True

    def _end_restore(self, number: int, job: Future[Partition[Any]]) -> None:
        self._failures.pop(number, None)
        try:
            self.partitions[number] = job.result()
        except (StaleOwner, CheckpointLost):
            self._fenced(number)
        except ServerError as error:
            self._failures[number] = error
            self._restore_after[number] = time.monotonic() + RETRY_SECONDS

    def _fenced(self, number: int) -> None:
        log.warning("another worker has claimed %s since; its checkpoint stands", label_of(self._role, number))
        self._role.metrics.recoveries.labels("fenced").inc()
        self._restore_after[number] = time.monotonic() + FENCED_SECONDS


def _in_background(work: Callable[..., Result], *arguments: object) -> Future[Result]:
    """Unlike an executor's, this thread does not delay the exit while it waits for a server."""
    job: Future[Result] = Future()

    def run() -> None:
        try:
            job.set_result(work(*arguments))
        except BaseException as error:
            job.set_exception(error)

    threading.Thread(target=run, name="keeper", daemon=True).start()
    return job
