import json
import sys
from pathlib import Path

import pytest

from sensieve.cli.main import main
from sensieve.core.times import MINUTE
from signals import daily, fleet, stamp, write_long

STEP = 5 * MINUTE


@pytest.fixture(autouse=True)
def _readings(_clean_surroundings):
    values = daily(3000)
    values[2376:2379] -= 9  # at the day's peak, so within the range
    write_long("in.csv", fleet({"a": values}, STEP))


def evaluate(capsys, *arguments):
    assert main(["evaluate", "in.csv", *arguments]) == 0
    return {row["detector"]: row for row in map(json.loads, capsys.readouterr().out.splitlines())}


@pytest.mark.parametrize(
    "labels",
    [
        f"sensor_id,start,end\na,{stamp(2376, STEP)},{stamp(2378, STEP)}\nother,2026-01-06,2026-01-07\n",
        "Start;End\n2026-01-13 06:00;2026-01-13 06:10\n",
        "timestamp,label\n" + "".join(f"{stamp(row, STEP)},{int(2376 <= row <= 2378)}\n" for row in range(2300, 2400)),
    ],
    ids=["windows", "any sensor", "per reading"],
)
def test_detectors_are_compared_on_labels(capsys, labels):
    Path("labels.csv").write_text(labels)
    results = evaluate(capsys, "--labels", "labels.csv", "--no-context")
    auto = results["auto"]
    assert [auto[name] for name in ("events", "caught", "false_alerts", "median_delay_seconds", "fnr")] == [
        1,
        1,
        0,
        0,
        0,
    ]
    assert (results["gaussian"]["caught"], results["gaussian"]["fnr"]) == (0, 1)


def test_without_labels_faults_are_inserted(capsys):
    [result] = evaluate(capsys, "--detector", "auto").values()
    assert result["caught"] == result["events"] == len(result["caught_by_kind"]) == 6


def test_a_terminal_gets_tables(capsys, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert main(["evaluate", "in.csv"]) == 0
    output = capsys.readouterr().out
    assert all(text in output for text in ("events caught", "6 of 6", "FNR", "drift"))


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ("a,b\n1,2\n", "sensor_id,start,end"),
        ("start,end\n2026-01-06,soon\n", 'line 2: "soon" is not a timestamp'),
        ("start,end\n2026-01-07,2026-01-05\n", "before its start"),
        ("sensor_id,start\nb,2026-01-06\n", "no label matches"),
    ],
)
def test_wrong_labels_are_named(capsys, labels, message):
    Path("labels.csv").write_text(labels)
    assert main(["evaluate", "in.csv", "--labels", "labels.csv"]) == 2
    assert message in capsys.readouterr().err
