from argparse import Namespace

import pytest
import redis

from deployment import calm, json_lines, reading, sensieve
from sensieve.cli import check
from sensieve.config.settings import KafkaSection
from sensieve.core.errors import RedisTrouble, SensieveError
from sensieve.diagnostics.check import sources
from sensieve.kafka.security import Security
from sensieve.protocol.records import Batch
from signals import fleet

pytestmark = pytest.mark.usefixtures("apache_kafka")


def problems(result):
    return {(each["status"], each["fix"]) for each in json_lines(result.stdout) if each["status"] != "ok"}


def test_a_sound_service_passes_before_and_after_its_first_run_and_nothing_is_left_behind(redis_server, deployment):
    assert problems(sensieve("check", "--strict")) == set()
    assert (deployment.cluster.describe(["readings"]), redis.from_url(redis_server.url).dbsize()) == ({}, 0)
    deployment.send(*calm(0, 10))
    workers = deployment.start_both()
    deployment.drain()
    deployment.stop(*workers)
    deployment.send(*calm(10, 13))
    assert "4 partitions, 3 records behind" in sensieve("check", "--strict").stdout
    deployment.recreate("readings")
    assert "has been deleted since" in sensieve("check").stdout


def test_each_risk_is_named_with_its_fix_and_fails_only_a_strict_check(redis_server, deployment):
    deployment.configure('[[sensors]]\n[[sensors]]\nmatch = "pump*"')
    client = redis.from_url(redis_server.url)
    client.config_set("appendonly", "no", "maxmemory-policy", "allkeys-lru")
    with deployment.cluster.admin() as admin:
        risks = {"cleanup.policy": "compact", "retention.ms": "60000", "unclean.leader.election.enable": "true"}
        admin.create_topics(
            {deployment.cluster.name("alerts"): {"num_partitions": 1, "configs": risks}}, wait_for_metadata=True
        )
    fixes = [
        "put the narrower rule first",
        "set appendonly yes",
        "set maxmemory-policy noeviction",
        "set cleanup.policy=delete",
    ]
    fixes += ["set retention.ms to 86400000 or more", "set unclean.leader.election.enable=false"]
    assert problems(sensieve("check")) == {("warning", fix) for fix in fixes}
    assert "0 errors and 6 warnings" in sensieve("check", "--strict", status=1).stderr


def test_what_would_stop_the_workers_is_an_error_and_hides_nothing_else(deployment, monkeypatch):
    with deployment.cluster.admin() as admin:
        small = {"num_partitions": 1, "configs": {"max.message.bytes": "100000"}}
        admin.create_topics({deployment.cluster.name("candidates"): small}, wait_for_metadata=True)
    monkeypatch.setenv("SENSIEVE_REDIS", "redis://127.0.0.1:1")
    fixes = "start it (make servers) or set SENSIEVE_REDIS", "set max.message.bytes=1000000"
    assert problems(sensieve("check", status=1)) == {("error", fix) for fix in fixes}


def test_a_semicolon_in_a_servers_own_words_is_not_taken_for_a_fix(deployment, monkeypatch, capsys):
    def refuse(_):
        raise RedisTrouble("Redis refused a command: busy; try later")

    monkeypatch.setattr("sensieve.diagnostics.check.redis.check", refuse)
    with pytest.raises(SensieveError, match=r"the first: Redis refused a command: busy; try later$"):
        check.run(Namespace(config=None, sensors=None, json=True, strict=False))
    [error] = [each for each in json_lines(capsys.readouterr().out) if each["status"] == "error"]
    assert (error["text"], error["fix"]) == ("Redis refused a command: busy; try later", None)


def test_the_trouble_with_a_broker_has_its_cause_and_its_fix_apart(kafka_server):
    security = Security(KafkaSection())
    trouble = security.trouble_with("Kafka", f"127.0.0.1:{kafka_server.ports['SASL_PLAINTEXT']}")
    assert (trouble.cause, trouble.fix) == ("Kafka wants a login", "set kafka.sasl, a user and a password")
    assert security.trouble_with("Kafka", kafka_server.address) is None


def test_a_mapping_that_merges_two_series_is_warned_of(deployment):
    deployment.configure(
        f'[[sources]]\ntopic = "{deployment.cluster.name("readings")}"\nformat = "json"\nsensor = "sensor_id"'
    )
    deployment.send(reading(2e9, 1), reading(2e9, -5), topic="published")
    assert "has several values at one time" in sensieve("check").stdout


def test_the_example_of_a_source_names_the_sensor_of_its_last_reading():
    batch = fleet({"a": [1, 3], "b": [2, 4]})
    ends_with_a = Batch(batch.ids, batch.sensor[:3], batch.time[:3], batch.value[:3], batch.position[:3])
    assert sources._describe_last_reading(ends_with_a).startswith('"a" = 3 at ')
