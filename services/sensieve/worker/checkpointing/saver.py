"""Writes checkpoints to Redis in another thread, so that reading goes on meanwhile.

It works in *rounds*, one at a time. A round saves the checkpoints that are queued, and verifies that Redis still has
the latest of every other partition. There is a round each second even with nothing to save, since an idle worker
too must notice that Redis is away or empty.
"""

import logging
from collections.abc import Callable, Mapping
from concurrent.futures import Future, wait
from functools import partial
from typing import Any

from sensieve.core.errors import RedisTrouble, ServerError
from sensieve.core.state.fields import size_of
from sensieve.runtime.threads import Threads
from sensieve.store.checkpoints import Checkpoint, CheckpointLost, Checkpoints, StaleOwner, Version
from sensieve.worker.checkpointing.owned_partitions import OwnedPartitions
from sensieve.worker.partition import Partition
from sensieve.worker.role import Role

ROUND_SECONDS = 1  # between rounds that have nothing to save, or that fail
SLOW_SECONDS = 5  # with no sign from Redis for so long, the worker pauses

Unsaved = Mapping[Partition[Any], Checkpoint]
Problems = dict[Partition[Any], Exception]  # StaleOwner or CheckpointLost

log = logging.getLogger(__name__)


class Saver:
    """The poll loop's thread calls it. Only `_run_round` runs in another."""

    def __init__(
        self,
        role: Role[Any],
        owned: OwnedPartitions,
        checkpoints: Checkpoints,
        threads: Threads,
        in_each_round: Callable[[], object],
    ) -> None:
        """`in_each_round` is other business with Redis, which is done first."""
        self._metrics = role.metrics
        self._clock = role.clock
        self._owned = owned
        self._checkpoints = checkpoints
        self._threads = threads
        self._in_each_round = in_each_round
        self._unsaved: Unsaved = {}
        self._round: Future[Problems] | None = None
        self._round_began = 0.0
        self._round_is_saving = False
        self._failure: ServerError | None = None  # of the latest round

    @property
    def is_saving(self) -> bool:
        return bool(self._unsaved)

    @property
    def trouble(self) -> ServerError | None:
        """Why Redis counts as away, or None."""
        if self._round and not self._failure:
            last_sign = max(self._round_began, self._checkpoints.last_progress)
            if self._clock.monotonic() - last_sign > SLOW_SECONDS:
                return RedisTrouble(f"Redis has not answered for {SLOW_SECONDS} s")
        return self._failure

    def save_in_background(self, checkpoints: Unsaved) -> None:
        """Queue these for the next round, and for later ones until they are saved. None may be `is_saving` already."""
        self._unsaved = checkpoints

    def advance(self) -> None:
        """Take in the present round if it has finished, and start the next if it is due."""
        if self._round and self._round.done():
            self._finish_round(self._round)
        if not self._round and self._round_is_due():
            self._start_round()

    def wait(self, seconds: float) -> None:
        """Wait until `advance` has something to do, but no longer than this."""
        if self._round:
            wait([self._round], seconds)
        elif not self._round_is_due():
            self._clock.sleep(seconds)

    def _round_is_due(self) -> bool:
        if self.is_saving and not self._failure:
            return True
        return self._clock.monotonic() - self._round_began >= ROUND_SECONDS

    def _start_round(self) -> None:
        others = {each: each.version for each in self._owned.all() if each not in self._unsaved}
        self._round_began = self._clock.monotonic()
        self._round_is_saving = self.is_saving
        self._round = self._threads.start("saver", partial(self._run_round, self._unsaved, others))

    def _run_round(self, unsaved: Unsaved, others: Mapping[Partition[Any], Version]) -> Problems:
        """This is the part that runs in another thread."""
        self._in_each_round()
        wrong = self._checkpoints.verify({each.number: version for each, version in others.items()})
        problems = {each: wrong[each.number] for each in others if each.number in wrong}

        for partition, checkpoint in unsaved.items():
            # It was saved in a round that failed later on, and the state that it borrowed has changed since.
            if partition.saved_serial == checkpoint.serial:
                continue
            try:
                with self._metrics.checkpoint_time.time():
                    self._checkpoints.save(checkpoint)
            except (StaleOwner, CheckpointLost) as error:
                problems[partition] = error
            else:
                partition.note_saved(checkpoint)
                self._metrics.checkpoint_bytes.inc(size_of(checkpoint.changes))
        return problems

    def _finish_round(self, job: Future[Problems]) -> None:
        self._round = None
        try:
            problems = job.result()
        except ServerError as error:
            self._failure = error
            return
        self._failure = None
        if self._round_is_saving:
            self._unsaved = {}
        for partition, problem in problems.items():
            self._recover(partition, problem)

    def _recover(self, partition: Partition[Any], problem: Exception) -> None:
        if partition not in self._unsaved:
            partition.state_is_borrowed = False
        if not self._owned.has(partition):
            return
        if isinstance(problem, StaleOwner):
            self._owned.drop_fenced(partition.number)
        elif not partition.needs_whole_checkpoint:
            log.error("Redis has lost the latest checkpoint of %s; writing it again from memory", partition.label)
            self._metrics.recoveries.labels("redis_lost").inc()
            partition.needs_whole_checkpoint = True
            partition.has_changes = True
