import json
import sys

import pytest

from sensieve.cli.main import main
from sensieve.demo.simulation import simulate
from signals import at, write_long


@pytest.fixture(autouse=True)
def _readings(_clean_surroundings):
    write_long("in.csv", simulate()[0][: at(4, 5, 13) * 18])  # to the first hour of the fleet-wide event


def test_it_shows_profile_peers_baseline_and_verdicts(capsys):
    assert main(["explain", "pump-5", "in.csv"]) == 0
    sensor = json.loads(capsys.readouterr().out)
    assert (sensor["peers"], sorted(sensor["nearest_peers"])) == (5, [f"pump-{n}" for n in (1, 2, 3, 4, 6)])
    assert (sensor["cadence_seconds"], sensor["baseline"]["cycle_hours"]) == (3600, 24)
    assert sensor["week"][26] / sensor["week"][2] == pytest.approx(1.9, rel=0.1)
    event, flush, *_ = sensor["flags"]
    assert (event["verdict"], event["why"]) == ("cleared", "17 of its 17 peers are high, and that explains it")
    assert (flush["score"] >= 1, flush["time"][:10]) == (True, "2026-02-06")


def test_redis_gives_what_the_file_gives(capsys, own_keys):
    assert main(["train", "in.csv"]) == main(["explain", "pump-5", "in.csv"]) == main(["explain", "pump-5"]) == 0
    from_file, from_redis = capsys.readouterr().out.splitlines()
    assert from_file == from_redis
    assert main(["explain", "nobody"]) == 2


def test_a_terminal_gets_a_page_and_a_typo_a_hint(capsys, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert (main(["explain", "pump-5", "in.csv"]), main(["explain", "pomp-5", "in.csv"])) == (0, 2)
    output = capsys.readouterr()
    assert all(text in output.out for text in ("usual week", "with 5 peers", "cleared"))
    assert 'did you mean "pump-5"?' in output.err
