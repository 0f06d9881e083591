"""What is shipped: the wheel."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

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
    for cache in (ROOT / "services").rglob("__pycache__"):  # compiling the kernels anew would take a minute
        shutil.copytree(
            cache, "installed" / cache.relative_to(ROOT / "services"), ignore=shutil.ignore_patterns("*.pyc")
        )
    command = [sys.executable, "-m", "sensieve", "detect", write_long("in.csv", fleet({"a": [*noise(400), 50]}))]
    command += ["--report", "out.html"]
    result = subprocess.run(command, env={**os.environ, "PYTHONPATH": "installed"}, capture_output=True, check=True)
    assert b'"value":50.0' in result.stdout
