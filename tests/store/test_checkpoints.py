import os

import pytest
import redis

from sensieve.config.loading import load_settings
from sensieve.core.errors import SensieveError
from sensieve.core.state.fields import FORMAT
from sensieve.store.checkpoints import Checkpoint, CheckpointLost, Checkpoints, StaleOwner
from sensieve.store.connection import Connection


@pytest.fixture
def checkpoints(own_keys):
    return Checkpoints(Connection(load_settings(None)), "content")


@pytest.fixture
def client(redis_url):
    return redis.from_url(redis_url)


def test_state_and_offset_come_back_together(checkpoints):
    epoch = checkpoints.claim(3).epoch
    checkpoints.save(Checkpoint(3, epoch, 1, 10, {"kept": b"1", "gone": b"2"}))
    for _ in range(2):  # as when the reply was lost
        checkpoints.save(Checkpoint(3, epoch, 2, 20, {"gone": None, "new": b"3"}))
    second = checkpoints.claim(3)
    assert second.offset == 20
    assert [second.fields.get(name) for name in ("kept", "gone", "new")] == [b"1", None, b"3"]
    assert checkpoints.partitions() == [3]


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("emptied", [False, True])
def test_stale_owner_cannot_overwrite_checkpoint(checkpoints, client, whole, emptied):
    stale = [checkpoints.claim(0) for _ in range(3)][-1]
    if emptied:
        client.delete(checkpoints.key(0))
    owner = checkpoints.claim(0)
    checkpoints.save(Checkpoint(0, owner.epoch, 1, 5, {"state": b"new"}))
    with pytest.raises(StaleOwner):
        checkpoints.save(Checkpoint(0, stale.epoch, 1, 9, {"state": b"old"}, whole))
    assert isinstance(checkpoints.verify({0: (stale.epoch, 1)})[0], StaleOwner)
    after = checkpoints.claim(0)
    assert (after.offset, after.fields["state"]) == (5, b"new")


def test_changes_are_never_laid_on_a_checkpoint_that_redis_has_rolled_back(checkpoints, client):
    epoch, key = checkpoints.claim(0).epoch, checkpoints.key(0)
    checkpoints.save(Checkpoint(0, epoch, 1, 10, {"a": b"1", "gone": b"1"}))
    backup = client.dump(key)
    checkpoints.save(Checkpoint(0, epoch, 2, 20, {"a": b"2", "gone": None}))
    assert checkpoints.verify({0: (epoch, 2)}) == {}
    client.restore(key, 0, backup, replace=True)
    assert isinstance(checkpoints.verify({0: (epoch, 2)})[0], CheckpointLost)
    with pytest.raises(CheckpointLost):
        checkpoints.save(Checkpoint(0, epoch, 3, 30, {"b": b"3"}))
    assert client.hget(key, "offset") == b"10"

    large = {f"page:{n}": bytes([n]) * 2**20 for n in range(10)}
    checkpoints.save(Checkpoint(0, epoch, 4, 30, {"a": b"2", **large}, whole=True))
    assert (client.keys(f"{key.partition('{')[0]}*"), client.ttl(key)) == ([key.encode()], -1)
    fields = checkpoints.claim(0).fields
    assert {name: fields[name] for name in fields.keys() - {"format", "epoch", "serial", "offset"}} == {
        "a": b"2",
        **large,
    }


def test_a_newer_format_is_refused(checkpoints, redis_url):
    redis.from_url(redis_url).hset(f"{os.environ['SENSIEVE_PREFIX']}:{{content:0}}", "format", FORMAT + 1)
    with pytest.raises(SensieveError, match="upgrade Sensieve"):
        checkpoints.claim(0)
