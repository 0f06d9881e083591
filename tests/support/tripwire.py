"""Makes a worker kill or freeze itself at a chosen step. It does nothing while the wire's file does not exist."""

import os
from functools import wraps

import redis

from sensieve.kafka.sequenced_topic import SequencedTopic
from sensieve.store.checkpoints import Checkpoints
from sensieve.worker.checkpointing.checkpointer import Checkpointer

CHECKPOINT_STEPS = ("before confirming", "before saving", "in the transaction", "before committing", "after committing")
ALERT_STEPS = ("before an alert", "after an alert")


def arm(wire, step, number):
    wire.with_suffix(".new").write_text(f"{step}\n{int(number)}")
    wire.with_suffix(".new").rename(wire)


def lay(wire):
    def armed(step):
        try:
            return wire.read_text().partition("\n")[0] == step
        except FileNotFoundError:
            return False

    def at(step):
        if armed(step):
            number = int(wire.read_text().partition("\n")[2])
            wire.unlink()
            os.kill(os.getpid(), number)

    def around(owner, name, before, after):
        method = getattr(owner, name)

        @wraps(method)
        def tripping(*arguments):
            at(before)
            result = method(*arguments)
            at(after)
            return result

        setattr(owner, name, tripping)

    around(Checkpointer, "_checkpoint", "before confirming", None)
    around(Checkpoints, "save", "before saving", "before committing")
    around(SequencedTopic, "append", *ALERT_STEPS)
    commit, send = Checkpointer._commit_saved_offsets, redis.connection.AbstractConnection.send_packed_command

    def commit_and_trip(checkpointer):
        before = checkpointer._committed
        commit(checkpointer)
        if checkpointer._committed != before:
            at("after committing")

    def send_in_halves(connection, command, check_health=True):
        data = command if isinstance(command, bytes) else b"".join(command)
        if data.endswith(b"EXEC\r\n") and armed("in the transaction"):
            send(connection, [data[: len(data) // 2]], check_health)
            at("in the transaction")
            data, check_health = data[len(data) // 2 :], False
        send(connection, [data], check_health)

    Checkpointer._commit_saved_offsets = commit_and_trip
    redis.connection.AbstractConnection.send_packed_command = send_in_halves
