"""Topics are recreated, grown, expired or cut short."""

import os

import pytest
import redis
from kafka import OffsetAndMetadata

from deployment import calm, faust_too_if_long, in_parts, reading, sensieve, story
from signals import at

pytestmark = pytest.mark.usefixtures("apache_kafka")
both_engines = pytest.mark.parametrize("engine", ["librdkafka", "faust"])


@faust_too_if_long
def test_running_workers_carry_on_when_each_topic_is_recreated(engine, deployment):
    deployment.send(*calm(0, 400))
    workers = deployment.start_both("--engine", engine)
    for second, topic in enumerate(["alerts", "readings", "candidates"], 4):
        deployment.drain()
        deployment.recreate(topic)
        deployment.wait(lambda t=topic: all(each.said(f"{t} was deleted and created again") for each in workers))
        deployment.send(reading(100 * second, 10**second), *calm(100 * second + 1, 100 * second + 100))
    deployment.drain()
    assert story(deployment.alerts()) == [("a", status, 10**n) for n in (4, 5, 6) for status in ("firing", "resolved")]
    assert all(each.recoveries("topic_recreated") >= 3 for each in workers)


@pytest.mark.parametrize(("before", "after", "said"), [(1, 3, "the fleet 'south' has moved"), (3, 1, "is gone")])
def test_a_fleet_that_a_new_candidates_topic_moves_has_its_incidents_resolved(before, after, said, deployment):
    deployment.configure(partitions=before)
    deployment.cluster.prepare("candidates")
    assert deployment.cluster.partition_for("candidates", b"south", 3) != 0
    deployment.send(*calm(0, 400, site="south"), reading(400, 99))
    _, context = deployment.start_both()
    deployment.drain()
    deployment.recreate("candidates", after)
    deployment.wait(lambda: context.said(said))
    deployment.send(*calm(401, 500), reading(500, 999))
    deployment.drain()
    alerts = sorted(deployment.alerts(), key=lambda alert: alert["raised_at"])
    assert story(alerts) == [("a", "firing", 99), ("a", "resolved", 99), ("a", "firing", 999)]
    assert "has been deleted" not in sensieve("check").stdout


def test_a_commit_about_a_topics_former_self_is_no_sign_of_lost_state(deployment):
    deployment.configure(partitions=1)
    deployment.send(*calm(0, 400), reading(400, 99), *calm(401, 500))
    content = deployment.start("content")
    deployment.wait(lambda: deployment.committed("content", deployment.ends("readings")))
    with deployment.cluster.admin() as admin:
        commits = {place: OffsetAndMetadata(end, "another id") for place, end in deployment.ends("candidates").items()}
        admin.alter_group_offsets(deployment.cluster.name("context"), commits)
    context = deployment.start("context")
    deployment.wait(lambda: context.metric("alerts_total") == 2)
    assert not context.said("Redis has lost") + content.said("Redis has lost")


@faust_too_if_long
def test_more_partitions_for_the_inner_topics_change_no_alert(engine, deployment, tmp_path):
    (first, second), expected = in_parts(tmp_path, at(4, 2, 12))
    workers = deployment.start_both("--engine", engine)
    sensieve("publish", first)
    deployment.drain()
    with deployment.cluster.admin() as admin:
        admin.create_partitions({deployment.cluster.name(topic): 7 for topic in ("candidates", "alerts")})
    deployment.wait(lambda: all(each.recoveries("partitions_added") == 2 for each in workers))
    sensieve("publish", second)
    deployment.drain()
    assert workers[1].metric("partitions") == 7
    assert sorted(map(str, deployment.alerts())) == sorted(map(str, expected))


@pytest.mark.parametrize("recreated", [False, True])
def test_a_sensor_that_moves_to_a_new_partition_learns_afresh_and_is_not_called_silent(recreated, deployment):
    deployment.configure(partitions=1)
    deployment.send(*(record for pair in zip(calm(0, 400), calm(0, 400, "b"), strict=True) for record in pair))
    content, _ = deployment.start_both()
    deployment.drain()
    if recreated:
        deployment.recreate("readings", 2)
    else:
        with deployment.cluster.admin() as admin:
            admin.create_partitions({deployment.cluster.name("readings"): 2})
    deployment.wait(lambda: content.metric("partitions") == 2)
    assert content.said("created again" if recreated else "has grown from 1 to 2 partitions")
    deployment.send(*calm(400, 800, "b"), reading(800, 99, "b"), partition=1)
    deployment.send(*calm(400, 801))
    deployment.drain()
    assert story(deployment.alerts()) == [("b", "firing", 99)]


@both_engines
def test_records_that_retention_took_are_counted_and_the_rest_are_judged(engine, redis_server, deployment):
    deployment.configure('[[sensors]]\nsilent_after = "never"')
    deployment.send(*calm(0, 400))
    content, _ = deployment.start_both("--engine", engine)
    deployment.drain()
    with redis_server.away(killed=False):
        deployment.wait(lambda: not content.ready)
        deployment.send(*calm(400, 500))
        deployment.expire("readings", {0: 430})
    deployment.drain()
    assert (content.metric("lost_records_total"), content.said("retention has removed 30 unread records")) == (30, 1)

    deployment.stop(content)
    deployment.send(*calm(500, 600), reading(600, 99))
    deployment.expire("readings", {0: 550})
    assert "retention has removed 50 unread records" in sensieve("check").stdout
    content = deployment.start("content", "--engine", engine)
    deployment.drain()
    assert (content.metric("lost_records_total"), content.recoveries("retention")) == (50, 1)
    assert story(deployment.alerts()) == [("a", "firing", 99)]


@both_engines
def test_a_log_that_is_shorter_than_its_checkpoint_is_read_from_its_start(engine, deployment, redis_url):
    deployment.send(*calm(0, 400))
    content, _ = deployment.start_both("--engine", engine)
    deployment.drain()
    deployment.stop(content)
    redis.from_url(redis_url).hset(f"{os.environ['SENSIEVE_PREFIX']}:{{content:0}}", "offset", 5000)
    deployment.send(reading(400, 99))
    content = deployment.start("content", "--engine", engine)
    deployment.wait(lambda: content.recoveries("truncated") == 1)
    deployment.drain()
    assert story(deployment.alerts()) == [("a", "firing", 99)]
