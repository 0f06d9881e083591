"""Each example runs as its first line says."""

import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from deployment import SENSIEVE, json_lines
from sensieve.demo.processes import Process
from signals import fleet, noise, write_long

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.mark.parametrize(
    ("name", "line"),
    [
        ("detect_frame", "2026-01-28T02:00:00Z hall firing Spike: 80"),
        ("incremental", "T08:20:00Z pump-1 resolved Spike"),
    ],
)
def test_the_examples_that_need_no_server_find_their_spikes(name, line, capsys):
    runpy.run_path(EXAMPLES / f"{name}.py")
    assert line in capsys.readouterr().out


def test_an_installed_plug_in_is_found_by_its_entry_point():
    shutil.copytree(EXAMPLES / "plugin", "plugin")
    pip = [sys.executable, "-m", "pip", "install", "-q", "--no-index", "--no-build-isolation", "--target", "site"]
    subprocess.run([*pip, "./plugin"], check=True)
    file = write_long("in.csv", fleet({"a": [*noise(40), 50]}))
    command, environment = [*SENSIEVE, "detect", file, "--detector", "ewma"], {**os.environ, "PYTHONPATH": "site"}
    [alert] = json_lines(subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stdout)
    assert (alert["detector"], alert["value"]) == ("ewma", 50)


@pytest.mark.usefixtures("apache_kafka")
def test_a_kafka_python_sensor_alerts_an_agent_of_the_faust_app_that_mounts_the_stages(deployment):
    log = deployment.folder / "app.log"
    with Process([sys.executable, EXAMPLES / "faust_app.py", "worker", "--without-web"], log) as app:
        deployment.wait(lambda: deployment.cluster.describe(["readings"]) or app.child.poll() is not None)
        runpy.run_path(EXAMPLES / "sensor.py")
        deployment.wait(lambda: "firing 'pump-1': Spike: 5." in log.read_text() or app.child.poll() is not None)
        assert app.stop() == 0, log.read_text()
    assert [alert["fleet"] for alert in deployment.alerts()] == ["north"]
    assert deployment.committed("content", deployment.ends("readings"))
