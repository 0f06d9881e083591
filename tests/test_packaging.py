"""What is shipped: the wheel, and the compose file's commands."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import yaml

from signals import fleet, noise, write_long

ROOT = Path(__file__).parents[1]


def test_the_wheel_alone_runs_detect(tmp_path):
    shutil.copytree(ROOT / "services", "source/services", ignore=shutil.ignore_patterns("__pycache__", "*.egg-info"))
    for name in "pyproject.toml", "README.md", "LICENSE":
        shutil.copy(ROOT / name, "source")
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", ".", "source"], check=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall("installed")
    modules = {path.relative_to(ROOT / "services") for path in (ROOT / "services").rglob("*.py")}
    assert {path.relative_to("installed") for path in Path("installed").rglob("*.py")} == modules
    command = [sys.executable, "-m", "sensieve", "detect", write_long("in.csv", fleet({"a": [*noise(400), 50]}))]
    result = subprocess.run(command, env={**os.environ, "PYTHONPATH": "installed"}, capture_output=True, check=True)
    assert b'"value":50.0' in result.stdout


def test_the_compose_files_commands_start_workers(deployment):
    services = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
    assert all(port.startswith("127.0.0.1:") for service in services.values() for port in service["ports"])
    for name in "content", "context":
        # The later option wins, so the test listens on loopback only.
        worker = deployment.start(*services[name]["command"], "--metrics-host", "127.0.0.1")
        deployment.wait(lambda worker=worker: worker.get("/readyz")[0] == 200)
        assert worker.stage == name
