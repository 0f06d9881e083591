"""`sensieve simulate --output`. The live plant is tested with the dashboards."""

import json
from pathlib import Path

import pytest

from sensieve.cli.main import main
from sensieve.config import Config
from sensieve.demo.simulation import simulate
from sensieve.formats.files.readings import read_files
from sensieve.formats.side_tables.labels import Label, read_labels


def test_the_file_reads_back_as_the_simulated_fleet_and_needs_no_server(capsys, monkeypatch):
    monkeypatch.setattr("sensieve.cli.simulate.Cluster", None)
    assert main(["simulate", "--output", "meters.csv"]) == 0
    assert capsys.readouterr() == ("", "Wrote 5 weeks of 18 simulated meters (15,120 readings) to meters.csv.\n")
    assert Path("meters.csv").read_text().startswith("timestamp,sensor_id,value,use,temperature\n")

    wanted, _ = simulate()
    read = read_files([Path("meters.csv")], Config(), pytest.fail)
    assert [read.ids[code] for code in read.sensor] == [wanted.ids[code] for code in wanted.sensor]
    assert read.time.tolist() == wanted.time.tolist()
    assert read.value.tolist() == wanted.value.tolist()
    assert read.context == wanted.context


def test_evaluate_reads_the_labels(capsys):
    for _ in range(2):  # the second run replaces the files of the first
        assert main(["simulate", "--output", "meters.csv", "--labels", "faults.csv"]) == 0
    assert capsys.readouterr().err.endswith("to meters.csv, and their 5 faults to faults.csv.\n")
    _, faults = simulate()
    wanted = [Label(fault.sensor_id, fault.first, fault.last, fault.what) for fault in faults if fault.sensor_id]
    assert read_labels(Path("faults.csv"), Config()) == wanted

    assert main(["evaluate", "meters.csv", "--labels", "faults.csv", "--detector", "auto"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["events"] == 5
    assert all(result["caught_by_kind"][fault.what] == 1 for fault in faults if fault.sensor_id)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--labels", "faults.csv"], "--labels needs --output"),
        (["--output", "a.csv", "--labels", "./a.csv"], "--output and --labels name the same file"),
        (["--output", "."], "it is a folder; choose another file for --output"),
        (["--output", "a.csv", "--labels", "no/b.csv"], "no such folder; choose another file for --labels"),
        (["--output", "own.toml", "--config", "own.toml"], "own.toml is an input, and would be overwritten"),
    ],
)
def test_a_wrong_target_is_one_line_and_nothing_is_written(capsys, arguments, message):
    Path("own.toml").write_text('timezone = "UTC"')
    assert main(["simulate", *arguments]) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert message in line
    assert not list(Path().glob("*.csv"))
    assert Path("own.toml").read_text() == 'timezone = "UTC"'
