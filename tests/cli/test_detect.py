import csv
import json
import sys
from pathlib import Path

import pytest

from sensieve.cli.main import main
from sensieve.demo.simulation import simulate
from signals import fleet, noise, write_long


def detect(capsys, *arguments):
    assert main(["detect", *map(str, arguments)]) == 0
    return capsys.readouterr()


def test_scores_have_a_row_per_reading_and_agree_with_the_alerts(capsys):
    readings = simulate()[0]
    output = detect(capsys, write_long("in.csv", readings), "--scores", "out.csv")
    with open("out.csv") as file:
        rows = {(row["sensor_id"], row["timestamp"]): row for row in csv.DictReader(file)}
    assert len(rows) == len(readings)
    first = rows["office-1", "2026-01-05T00:00:00Z"]
    assert list(first) == ["sensor_id", "timestamp", "value", "expected", "score", "cleansed"]
    assert (first["score"], first["expected"], first["cleansed"]) == ("", "", first["value"])
    alerts = [alert for alert in map(json.loads, output.out.splitlines()) if alert["kind"] == "anomaly"]
    assert alerts
    for alert in alerts:
        row = rows[alert["sensor_id"], alert["raised_at"]]
        assert (float(row["score"]), float(row["cleansed"])) == (alert["score"], alert["expected"])
    assert output.err.splitlines()[-1].startswith("15,120 readings of 18 sensors")


def test_no_context_lets_the_flags_stand(capsys):
    arguments = write_long("in.csv", simulate()[0]), "--detector", "gaussian"
    flush = '"raised_at":"2026-02-03T02:00:00Z"'
    assert flush in detect(capsys, *arguments, "--no-context").out
    assert flush not in detect(capsys, *arguments).out


def test_a_sensor_id_stays_text_on_a_terminal_and_in_a_spreadsheet(capsys, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    file = write_long("in.csv", fleet({"=[bold]\x1b[2J": [*noise(400), 50]}))
    assert r"=[bold]\x1b[2J" in detect(capsys, file, "--scores", "out.csv").out
    assert Path("out.csv").read_text().splitlines()[1].startswith("'=")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.csv"], "missing.csv: No such file"),
        (["in.csv", "--detector", "magic"], 'unknown detector "magic"; choose from gaussian'),
        (["in.csv", "--scores", "in.csv"], "would be overwritten"),
        (["in.csv", "--scores", "no/folder.csv"], "choose another file"),
        (["in.csv", "--config", "missing.toml"], "check --config"),
    ],
)
def test_bad_input_is_one_line_and_exit_2(capsys, arguments, message):
    before = Path(write_long("in.csv", fleet({"a": [1.0]}))).read_text()
    assert main(["detect", *arguments]) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert message in line
    assert Path("in.csv").read_text() == before
