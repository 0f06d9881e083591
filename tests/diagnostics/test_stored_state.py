"""`explain` and `profiles` read from Redis only what they show, and change nothing."""

import json

import msgspec
import numpy as np
import pytest
import redis

from sensieve.cli.main import main
from sensieve.config.loading import load_settings
from sensieve.core.state.fields import present, size_of
from sensieve.diagnostics.explanation import explain
from sensieve.engines.in_process import InProcessEngine
from sensieve.store.checkpoint_reader import CheckpointReader
from sensieve.store.checkpoints import Checkpoint, Checkpoints
from sensieve.store.connection import Connection
from signals import configured, fleet, noise, pump


@pytest.fixture
def connection(own_keys):
    return Connection(load_settings(None))


@pytest.fixture
def client(redis_url):
    return redis.from_url(redis_url)


def checkpoint(engine, connection):
    """Store both stages, and return their size."""
    size = 0
    for name, stage in ("content", engine.content), ("context", engine.context):
        checkpoints = Checkpoints(connection, name)
        checkpoints.save(Checkpoint(1, checkpoints.claim(1).epoch, 1, 5, stage.snapshot(), whole=True))
        size += size_of(stage.snapshot())
    return size


def after(batch, config):
    engine = InProcessEngine(config)
    list(engine.run(batch))
    return engine


def as_printed(sensor_id, engine):
    return json.loads(msgspec.json.encode(explain(sensor_id, engine.content.sensors, engine.context.fleets)))


def bytes_sent(client):
    return client.info("stats")["total_net_output_bytes"]


def test_one_sensor_is_explained_from_a_small_part_of_its_partition(connection, client, capsys):
    series = {f"s{number}": noise(130, number) for number in range(2000)}
    series["s1234"][-1] = 50
    engine = after(fleet(series, context=lambda name, _: {"site": name[-1]}), configured())
    size = checkpoint(engine, connection)
    stored = {key: client.dump(key) for key in client.keys(f"{connection.prefix}:*")}

    before = bytes_sent(client)
    assert main(["explain", "s1234"]) == 0
    assert bytes_sent(client) - before < size / 20
    printed = json.loads(capsys.readouterr().out)
    assert printed == as_printed("s1234", engine)
    assert printed["open_incidents"]

    before = bytes_sent(client)
    assert main(["profiles"]) == 0
    assert bytes_sent(client) - before < size / 4
    assert sum(len(json.loads(line)["members"]) for line in capsys.readouterr().out.splitlines()) == 2000

    assert main(["explain", "s123456"]) == main(["explain", "234"]) == main(["explain", ""]) == 2
    assert {key: client.dump(key) for key in client.keys(f"{connection.prefix}:*")} == stored


def test_a_machine_is_explained_from_its_checkpoint(connection, capsys, tmp_path):
    (tmp_path / "sensieve.toml").write_text('[[machines]]\nname = "rig"')
    engine = after(fleet(pump(600)), configured(machines=[{"name": "rig"}]))
    checkpoint(engine, connection)
    assert main(["explain", "rig"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed == as_printed("rig", engine)
    assert printed["health"] is not None


def test_what_is_read_is_of_one_checkpoint_even_if_others_are_written_meanwhile(connection, client):
    key = f"{connection.prefix}:x"
    client.hset(key, mapping={"a": 0, "b": 0})

    def decode(fields):
        first = fields["a"]
        client.pipeline().hincrby(key, "a").hincrby(key, "b").execute()
        return first, fields["b"], fields.get("c")

    first, second, absent = CheckpointReader(connection, key).read(decode)
    assert first == second != b"0"
    assert absent is None


def test_a_checkpoint_that_keeps_growing_is_read_all_the_same(connection, client):
    key = f"{connection.prefix}:x"
    client.hset(key, mapping={"other": 0, "page:0": 0})

    def is_wanted(name):
        if name == "other":
            client.hset(key, f"page:{client.hlen(key)}", 0)
        return name.startswith("page:")

    fields = CheckpointReader(connection, key).fields_where(is_wanted)
    assert "other" not in fields
    assert len(fields) == client.hlen(key) - 2  # without "other", and the page that was added last


def test_reading_the_stages_changes_neither_their_state_nor_their_next_checkpoint():
    series = {f"s{number}": np.append(noise(300, number), 50) for number in range(4)}
    read, untouched = (after(fleet(series), configured()) for _ in range(2))
    assert read.context.firing()
    read.content.snapshot()
    read.context.snapshot()
    read.content.sensors.export()
    read.context.fleets["default"].export()
    as_printed("s0", read)
    assert present(read.content.take_changes()) == present(untouched.content.take_changes())
    assert present(read.context.take_changes()) == present(untouched.context.take_changes())
