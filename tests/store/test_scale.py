"""State in a Redis Cluster, and state that is too large to copy."""

import os
import signal

import numpy as np
import pytest

from deployment import by_sensor, in_parts, json_lines, reading, sensieve
from real_servers import RedisCluster
from signals import daily, fleet, write_long


def test_a_cluster_of_three_gives_the_alerts_of_detect_through_a_kill_a_moved_slot_and_a_restarted_node(
    deployment, tmp_path, monkeypatch
):
    parts, unbroken = in_parts(tmp_path, 500, 700, 760)
    with RedisCluster(tmp_path) as cluster:
        monkeypatch.setenv("SENSIEVE_REDIS", cluster.nodes[0].url)
        assert "a cluster of 3 primaries" in sensieve("check").stdout
        sensieve(
            "train", write_long("trained.csv", fleet({"trained": daily(400)}, context=lambda *_: {"site": "other"}))
        )
        sensieve("silence", "add", "nobody")
        content, _ = deployment.start_both()
        sensieve("publish", parts[0])
        deployment.drain()
        assert all(client.keys("*{c*") for client in cluster.clients)

        for stage in "content", "context":
            cluster.move(f"{os.environ['SENSIEVE_PREFIX']}:{{{stage}:1}}")
        sensieve("publish", parts[1])
        with cluster.nodes[0].away():
            sensieve("publish", parts[2])
        deployment.drain()
        deployment.kill(content)
        deployment.start("content")
        sensieve("publish", parts[3])
        deployment.drain()
        assert deployment.alerts() == unbroken
        assert [json_lines(sensieve("explain", name).stdout)[0]["readings"] for name in ("pump-1", "trained")] == [
            840,
            400,
        ]
        assert sum(len(each["members"]) for each in json_lines(sensieve("profiles").stdout)) == 19


@pytest.mark.long
def test_checkpoints_that_are_lent_and_written_whole_survive_a_kill(deployment, apache_kafka, redis_server):
    """A load sensor has 763 KB, so 100 are too many to copy, and 400 too many for a transaction."""
    deployment.configure(
        '[[sensors]]\ndetector = "drm"\nwarmup = 10\ncleanse = false\nsilent_after = "never"\nmax = 500', partitions=1
    )
    (deployment.folder / "sensieve.toml").write_text(
        (deployment.folder / "sensieve.toml").read_text() + "checkpoint_rate = 1000\n"
    )
    content, _ = deployment.start_both()
    random = np.random.default_rng(0)

    def send(hours, count, value=100):
        for hour in hours:
            deployment.send(
                b"[%s]" % b",".join(reading(3600 * hour, value + random.random(), f"s{n}") for n in range(count))
            )

    send(range(2), 400)
    deployment.drain()
    written = content.metric("checkpoint_bytes_total")
    send([2], 100)
    deployment.drain()
    assert 70e6 < content.metric("checkpoint_bytes_total") - written < 80e6 < 300e6 < written
    content.trip("before committing", signal.SIGKILL)
    send([3], 400)
    content.child.wait(90)
    deployment.workers.remove(content)
    deployment.start("content")
    send([4], 3, 999)
    deployment.drain()
    assert [alert["sensor_id"] for alert in by_sensor(deployment.alerts())] == ["s0", "s1", "s2"]
    assert [json_lines(sensieve("explain", name).stdout)[0]["readings"] for name in ("s0", "s99", "s399")] == [5, 4, 3]
