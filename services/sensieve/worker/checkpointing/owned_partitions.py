"""The partitions that a worker owns. They are restored in other threads, so a slow Redis never delays its group."""

import logging
from collections.abc import Collection
from concurrent.futures import Future
from functools import partial
from typing import Any

from sensieve.core.errors import ServerError
from sensieve.runtime.threads import Threads
from sensieve.store.checkpoints import CheckpointLost, Checkpoints, StaleOwner
from sensieve.worker.checkpointing.restore import restore
from sensieve.worker.partition import Partition
from sensieve.worker.role import Role

RESTORES_AT_ONCE = 4
RETRY_SECONDS = 1
SLOW_SECONDS = 5
FENCED_SECONDS = 2  # before claiming again: time for the group to say that the partition is another's

log = logging.getLogger(__name__)


class OwnedPartitions:
    """Keeps `by_number` in step with what the group has `assigned`.

    A partition that a rebalance takes and gives back keeps its state in memory. If it had another owner in between,
    its next checkpoint is refused, and it is restored.
    """

    def __init__(self, role: Role[Any], checkpoints: Checkpoints, threads: Threads) -> None:
        self.by_number: dict[int, Partition[Any]] = {}  # those that are restored
        self.assigned: frozenset[int] | None = None  # None while the worker is not in its group
        self._role = role
        self._clock = role.clock
        self._checkpoints = checkpoints
        self._threads = threads
        self._assigned_at = 0.0
        self._restoring: dict[int, Future[Partition[Any]]] = {}
        self._not_before: dict[int, float] = {}  # when the next try may begin
        self._failures: dict[int, ServerError] = {}  # of the latest try

    def all(self) -> Collection[Partition[Any]]:
        return self.by_number.values()

    def has(self, partition: Partition[Any]) -> bool:
        """Return False for one that has been dropped, even if its number has been restored again."""
        return self.by_number.get(partition.number) is partition

    @property
    def trouble(self) -> ServerError | None:
        """Why a restore has failed, until it succeeds."""
        return next(iter(self._failures.values()), None)

    @property
    def all_restored(self) -> bool:
        return self.assigned is not None and self.assigned <= self.by_number.keys()

    @property
    def is_slow_to_restore(self) -> bool:
        return self._clock.monotonic() - self._assigned_at > SLOW_SECONDS

    def assign(self, numbers: Collection[int]) -> None:
        """Own these partitions, and forget all others."""
        self.assigned = frozenset(numbers)
        self._assigned_at = self._clock.monotonic()
        self.by_number = {number: each for number, each in self.by_number.items() if number in numbers}
        self._restoring = {number: job for number, job in self._restoring.items() if number in numbers}
        self._failures = {number: error for number, error in self._failures.items() if number in numbers}

    def advance_restores(self) -> None:
        """Take in the restores that have finished, and start those that are due."""
        for number, job in list(self._restoring.items()):
            if job.done():
                self._finish_restore(number, job)

        missing = (self.assigned or frozenset()) - self.by_number.keys() - self._restoring.keys()
        for number in sorted(missing):
            if len(self._restoring) < RESTORES_AT_ONCE and self._clock.monotonic() >= self._not_before.get(number, 0):
                work = partial(restore, self._role, self._checkpoints, number)
                self._restoring[number] = self._threads.start("restore", work)

    def drop_fenced(self, number: int) -> None:
        """Forget a partition that another worker has claimed. If it is still assigned, it is restored after a while."""
        log.warning("another worker has claimed %s since; its checkpoint stands", self._role.label(number))
        self._role.metrics.recoveries.labels("fenced").inc()
        self.by_number.pop(number, None)
        self._not_before[number] = self._clock.monotonic() + FENCED_SECONDS

    def _finish_restore(self, number: int, job: Future[Partition[Any]]) -> None:
        del self._restoring[number]
        self._failures.pop(number, None)
        try:
            self.by_number[number] = job.result()
        except (StaleOwner, CheckpointLost):
            self.drop_fenced(number)
        except ServerError as error:
            self._failures[number] = error
            self._not_before[number] = self._clock.monotonic() + RETRY_SECONDS
