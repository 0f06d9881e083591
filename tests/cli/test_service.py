"""The commands that talk to servers."""

import os
import socket
import subprocess
from pathlib import Path

import pytest

from deployment import SENSIEVE, by_sensor, json_lines, sensieve
from sensieve.core.times import DAY
from sensieve.demo.simulation import simulate
from signals import MONDAY, at, fleet, noise, stamp, write_long


def test_trained_workers_carry_on_as_if_they_had_seen_the_history(deployment, tmp_path, apache_kafka):
    readings, cut = simulate()[0], at(4, 0, 0)
    history, live = write_long("history.csv", readings[: cut * 18]), write_long("live.csv", readings[cut * 18 :])
    assert "No profiles" in sensieve("profiles").stderr
    assert "Stored 18 sensors and 3 profiles" in sensieve("train", history).stderr
    trained = json_lines(sensieve("profiles").stdout)
    assert sorted(each["members"] for each in trained) == [
        [f"{use}-{n}" for n in range(1, 7)] for use in ("home", "office", "pump")
    ]

    sensieve("publish", live)
    deployment.start_both()
    deployment.drain()
    expected = [a for a in json_lines(sensieve("detect", history, live).stdout) if a["raised_at"] >= stamp(cut)]
    assert len(expected) >= 10
    assert by_sensor(json_lines(sensieve("tail", "--no-follow").stdout)) == by_sensor(expected)
    assert sensieve("tail", "--no-follow", "--new").stdout == ""
    learned = json_lines(sensieve("profiles").stdout)
    assert [each["members"] for each in learned] == [each["members"] for each in trained]
    assert learned[0]["week"] != trained[0]["week"]
    assert "keep what they have learned" in sensieve("train", history).stderr


def test_tail_follows_until_it_is_stopped(deployment):
    sensieve("publish", write_long("in.csv", simulate()[0]))
    with subprocess.Popen([*SENSIEVE, "tail"], stdout=subprocess.PIPE, text=True) as tail:
        try:
            deployment.start_both()
            deployment.drain()
            alerts = deployment.alerts()
            printed = "".join(tail.stdout.readline() for _ in alerts)
        finally:
            tail.terminate()
        assert by_sensor(json_lines(printed + tail.stdout.read())) == alerts != []
    assert tail.returncode == 0


@pytest.mark.parametrize("command", ["content", "profiles"])
def test_an_unreachable_redis_is_one_line_without_its_password(command, monkeypatch):
    monkeypatch.setenv("SENSIEVE_REDIS", "redis://:hunter2@127.0.0.1:1")
    assert sensieve(command, status=1).stderr.splitlines() == [
        "sensieve: cannot reach Redis at 127.0.0.1:1; start it (make servers) or set SENSIEVE_REDIS"
    ]


@pytest.mark.parametrize("command", ["context", "tail"])
def test_an_unreachable_kafka_is_one_line(command, own_keys):
    assert sensieve(command, status=1).stderr.splitlines() == [
        "sensieve: cannot reach Kafka at 127.0.0.1:1; start it (make servers) or set SENSIEVE_KAFKA"
    ]


def test_a_taken_metrics_port_is_named(deployment):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        result = sensieve("content", "--metrics-port", taken.getsockname()[1], status=2)
    assert result.stderr.endswith("choose another --metrics-port or --metrics-host\n")


def test_the_demo_finds_its_faults_and_leaves_nothing_behind(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    output = sensieve("demo").stdout
    assert "6 of 6 faults found" in output
    assert "Flags that context cleared" in output
    assert not list(tmp_path.glob("sensieve-demo-*"))
    assert not [link for link in Path("/proc").glob("[0-9]*/cwd") if f"{tmp_path}/sensieve-demo" in _target(link)]


def _target(link):
    try:
        return os.readlink(link)
    except OSError:
        return ""


def test_the_gap_between_history_and_live_readings_is_no_silence(deployment):
    sensieve("train", write_long("history.csv", fleet({"a": noise(400)})))
    deployment.start_both()
    sensieve("publish", write_long("live.csv", fleet({"a": [0, 1, 50]}, start=MONDAY + 200 * DAY)))
    deployment.drain()
    assert [(alert["kind"], alert["value"]) for alert in deployment.alerts()] == [("anomaly", 50)]
