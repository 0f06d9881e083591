"""Without the public data, the tests that need it skip on a developer's machine, and fail in CI."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import datasets
from public_data import require_public_data

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize(("ci", "outcome"), [("true", pytest.fail.Exception), ("", pytest.skip.Exception)])
def test_absent_data_is_named(monkeypatch, tmp_path, ci, outcome):
    monkeypatch.setenv("CI", ci)
    monkeypatch.setattr(datasets, "DATA", tmp_path / "absent")
    with pytest.raises((pytest.fail.Exception, pytest.skip.Exception)) as raised:
        require_public_data()
    assert raised.type is outcome
    assert str(tmp_path / "absent") in str(raised.value)


def test_in_ci_every_accuracy_test_fails_without_the_data(tmp_path):
    files = ["tests/test_public_data.py", "tests/formats/test_public_files.py"]
    run = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *files],
        cwd=ROOT,
        env=os.environ | {"CI": "true", "SENSIEVE_DATA": str(tmp_path / "absent")},
        capture_output=True,
        text=True,
    )
    summary = run.stdout.splitlines()[-1]
    assert run.returncode == pytest.ExitCode.TESTS_FAILED
    assert "passed" not in summary
    assert "skipped" not in summary
    assert f"there is no {tmp_path / 'absent'}" in run.stdout
