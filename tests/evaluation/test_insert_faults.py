"""benchmarks/insert_faults.py, on a generated campus. tests/test_public_data.py runs it on the real ones."""

from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import datasets
from insert_faults import main, read_campus

HEADER = "site,sensor_id,first,last,kind\n"


@pytest.fixture
def clean():
    """A year of two meters on a clock with no offsets: one draws 100 by day and 40 by night, and one always 80."""
    hours = pd.date_range("2015-01-01", periods=8760, freq="h", tz=datasets.CAMPUS_ZONE).tz_localize(None)
    frame = pd.DataFrame({"office": np.where((hours.hour >= 8) & (hours.hour < 18), 100.0, 40.0), "flat": 80.0}, hours)
    Path("data/buildings").mkdir(parents=True)
    frame.to_csv("data/buildings/campus_a.csv.gz", index_label="timestamp")
    return frame


def run(*arguments):
    main([*arguments, "--data", "data"])


def values_in(folder):
    return read_campus(Path(folder, "buildings/campus_a_faulty.csv.gz")).values


def test_drawn_faults_follow_the_protocol_and_nothing_else_changes(clean, monkeypatch):
    run("draw", "out", "--seed", "7")
    monkeypatch.setattr(datasets, "DATA", Path("out"))
    readings, faults = datasets.campus("campus_a")  # as the benchmark reads them
    assert set(Counter((fault.sensor, fault.kind) for fault in faults).values()) == {2}
    assert len(faults) == 16

    times = np.unique(readings.time)
    wanted = clean.to_numpy(copy=True)
    noisy = np.zeros(wanted.shape, bool)
    for fault in faults:
        meter = readings.ids[fault.sensor]
        rows = np.flatnonzero((fault.first <= times) & (times <= fault.last))
        cells = rows, clean.columns.get_loc(meter)
        assert len(rows) == {"spike": 2, "sag": 4, "left_on": 6, "offset": 24}[fault.kind]
        assert rows[0] >= 56 * 24
        if fault.kind == "left_on":
            assert rows[0] % 24 == 23
            wanted[cells] = 100  # the office's daytime load, and 1.25 times the flat meter's
            noisy[cells] = True
        else:
            wanted[cells] *= {"spike": 1.6, "sag": 0.5, "offset": 1.3}[fault.kind]
    np.testing.assert_allclose(values_in("out")[~noisy], wanted[~noisy])
    assert np.median(np.abs(values_in("out")[noisy] - 100)) == pytest.approx(1.5, abs=1)


@pytest.mark.usefixtures("clean")
def test_applying_the_list_of_a_draw_gives_that_draw_and_another_seed_does_not():
    run("draw", "first", "--seed", "7")
    run("apply", "again", "--faults", "first/buildings/faults.csv", "--seed", "7")
    run("apply", "other-noise", "--faults", "first/buildings/faults.csv")
    run("draw", "other", "--seed", "8")
    assert (values_in("again") == values_in("first")).all()
    assert (values_in("other-noise") != values_in("first")).sum() == 4 * 6  # the hours of left_on
    assert Path("other/buildings/faults.csv").read_text() != Path("first/buildings/faults.csv").read_text()


@pytest.mark.usefixtures("clean")
@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("nobody,2015-06-01 09:00:00-04:00,2015-06-01 10:00:00-04:00,spike", "no such meter"),
        ("flat,2015-06-01 09:00:00-04:00,2015-06-01 10:00:00-04:00,drift", "kind must be"),
        ("flat,2015-06-01 09:30:00-04:00,2015-06-01 10:00:00-04:00,spike", "times must be"),
        ("flat,2015-06-01 11:00:00-04:00,2015-06-01 10:00:00-04:00,spike", "ends before"),
        ("flat,2015-01-02 23:00:00-05:00,2015-01-03 04:00:00-05:00,left_on", "needs a week"),
    ],
)
def test_a_fault_that_cannot_be_inserted_is_named(entry, message):
    Path("faults.csv").write_text(f"{HEADER}campus_a,{entry}\n")
    with pytest.raises(SystemExit, match=message):
        run("apply", "out", "--faults", "faults.csv")


@pytest.mark.usefixtures("clean")
def test_the_published_files_are_never_overwritten():
    with pytest.raises(SystemExit, match="would overwrite"):
        run("draw", "data", "--seed", "7")
