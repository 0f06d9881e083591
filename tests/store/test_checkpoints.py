import os

import pytest
import redis

from sensieve.config import load_settings
from sensieve.errors import SensieveError
from sensieve.store.checkpoints import Checkpoints, StaleOwner
from sensieve.store.connection import FORMAT, Connection


@pytest.fixture
def checkpoints(own_keys):
    return Checkpoints(Connection(load_settings(None)), "content")


def test_state_and_offset_come_back_together(checkpoints):
    first = checkpoints.claim(3)
    assert first.offset is None
    checkpoints.save(3, first.epoch, 10, {"kept": b"1", "gone": b"2"})
    checkpoints.save(3, first.epoch, 20, {"gone": None, "new": b"3"})
    second = checkpoints.claim(3)
    assert second.offset == 20
    assert [second.fields.get(name) for name in ("kept", "gone", "new")] == [b"1", None, b"3"]
    assert checkpoints.partitions() == [3]


def test_stale_owner_cannot_overwrite_checkpoint(checkpoints):
    stale, owner = checkpoints.claim(0), checkpoints.claim(0)
    checkpoints.save(0, owner.epoch, 5, {"state": b"new"})
    with pytest.raises(StaleOwner):
        checkpoints.save(0, stale.epoch, 9, {"state": b"old"})
    after = checkpoints.claim(0)
    assert (after.offset, after.fields["state"]) == (5, b"new")


def test_a_newer_format_is_refused(checkpoints, redis_url):
    redis.from_url(redis_url).hset(f"{os.environ['SENSIEVE_PREFIX']}:{{content:0}}", "format", FORMAT + 1)
    with pytest.raises(SensieveError, match="upgrade Sensieve"):
        checkpoints.claim(0)
