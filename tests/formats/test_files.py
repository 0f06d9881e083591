import gzip
from pathlib import Path

import pytest

from sensieve.config import Config
from sensieve.errors import InputError
from sensieve.formats.files import read_files
from sensieve.formats.sensor_table import read_sensor_table
from sensieve.times import rfc3339
from signals import configured

WIDE = "timestamp,a,b\n2026-01-05T09:00:00Z,1.5,2\n2026-01-05T10:00:00Z,3,-4e1\n"
LONG = (
    "timestamp,sensor_id,value\n2026-01-05T10:00:00Z,a,3\n2026-01-05T09:00:00Z,a,1.5\n"
    "2026-01-05T09:00:00Z,b,2\n2026-01-05T10:00:00Z,b,-40\n"
)
READINGS = [
    ("2026-01-05T09:00:00Z", "a", 1.5),
    ("2026-01-05T09:00:00Z", "b", 2.0),
    ("2026-01-05T10:00:00Z", "a", 3.0),
    ("2026-01-05T10:00:00Z", "b", -40.0),
]


def write(content, name="in.csv"):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return Path(name)


def read(content, config=None, warn=pytest.fail):
    return read_files([write(content)], config or Config(), warn)


def listed(batch):
    return [(rfc3339(t), batch.ids[s], v) for t, s, v in zip(batch.time, batch.sensor, batch.value, strict=True)]


@pytest.mark.parametrize("text", [WIDE, LONG], ids=["wide", "long"])
@pytest.mark.parametrize(
    "save",
    [
        str.encode,
        lambda text: gzip.compress(text.encode()),
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", "\r\n"),
        lambda text: text.replace(",", ";"),
        lambda text: text.replace(",", "\t"),
        lambda text: text.replace(",", " , "),
        lambda text: text.replace("\n", ",,\n"),
        lambda text: "\n" + text.replace("\n", "\n\n"),
        lambda text: text.replace("timestamp", "Timestamp").replace("sensor_id", "Sensor ID"),
    ],
)
def test_long_and_wide_files_give_sorted_readings(text, save):
    assert listed(read(save(text))) == READINGS


def test_several_files_are_merged_by_time():
    paths = [write(f"timestamp,{name}\n{a},1\n{b},2\n", name) for name, a, b in [("x", 1, 3), ("y", 2, 4)]]
    assert [name for _, name, _ in listed(read_files(paths, Config(), pytest.fail))] == ["x", "y", "x", "y"]


@pytest.mark.parametrize(
    ("cell", "instant"),
    [
        ("2026-01-05 09:00", "2026-01-05T08:00:00Z"),
        ("2026-07-05", "2026-07-04T22:00:00Z"),
        ("2026-01-05T09:00:00.25+05:30", "2026-01-05T03:30:00.250000Z"),
        ("2026-01-05 09:00:00-0100", "2026-01-05T10:00:00Z"),
        ("1767603600", "2026-01-05T09:00:00Z"),
        ("1767603600000001000", "2026-01-05T09:00:00.000001Z"),
        ("2005", "2004-12-31T23:00:00Z"),
    ],
)
def test_stamps_without_an_offset_are_local(cell, instant):
    assert listed(read(f"time,a\n{cell},1\n", configured(timezone="Europe/Paris")))[0][0] == instant


def test_the_repeated_autumn_hour_is_two_hours():
    rows = "".join(f"2015-11-01 {time},1,1\n" for time in ("00:30", "01:00", "01:30", "01:00", "01:30", "02:00"))
    batch = read(f"timestamp,a,b\n{rows}", configured(timezone="America/New_York"))
    assert [time[11:16] for time, _, _ in listed(batch)[::2]] == ["04:30", "05:00", "05:30", "06:00", "06:30", "07:00"]
    assert batch.time[::2].tolist() == batch.time[1::2].tolist()


def test_covariate_columns_are_context_for_the_sensors_of_their_rule():
    config = configured(sensors=[{"match": "demand", "covariates": ["temperature"]}])
    batch = read("timestamp,demand,temperature,other\n1,10,3.5,7\n2,11,,8\n", config)
    assert batch.ids == ["demand", "other"]
    assert batch.context == [{"temperature": 3.5}, None, None, None]


def test_further_columns_of_a_long_file_are_context():
    batch = read("timestamp,sensor_id,value,Site,use,temperature\n1,007,1,12,lab,3\n")
    assert (batch.ids, batch.context) == (["007"], [{"site": "12", "use": "lab", "temperature": 3.0}])


def test_a_column_of_remarks_is_skipped_aloud():
    warnings = []
    assert read("timestamp,a,remarks\n1,5,checked\n2,6,\n", warn=warnings.append).ids == ["a"]
    assert warnings == ['in.csv: skipped the column "remarks", which holds text']


def test_a_few_bad_cells_are_skipped_aloud_with_their_line():
    warnings, good = [], "".join(f"{n},1\n" for n in range(30))
    batch = read(f'timestamp,"a\nb"\n\n{good}oops,1\n40,ERR\n', warn=warnings.append)
    assert len(batch) == 31
    assert [warning.partition(" in column")[0] for warning in warnings] == [
        'in.csv line 34: "oops"',
        'in.csv line 35: "ERR"',
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("timestamp,a\n", "no readings"),
        ("2026-01-05,1\n2026-01-06,2\n", "add a header"),
        ("timestamp,a\n03/04/2026,1\n", 'line 2: "03/04/2026" in column "timestamp" is not a timestamp'),
        ("timestamp,a\n2026-02-30,1\n", "not a timestamp"),
        ("timestamp;a\n1;1,5\n2;2,5\n3;3\n", "decimals take a point"),
        ("timestamp,a\n1,1,5\n", 'line 2: "5" is in column 3, which has no name'),
        ("timestamp,a\n46035.5,1\n46035.6,2\n", "spreadsheet's day number"),
        ("timestamp,a,a\n1,1,2\n", 'two columns are called "a"'),
        ("timestamp,sensor_id,kwh\n1,a,2\n", 'needs one called "value"'),
        ("timestamp,meter,value\n1,a,2\n", "timestamp,sensor_id,value"),
        ("timestamp,caf\xe9\n1,1\n".encode("latin-1"), "line 1: not UTF-8"),
        (gzip.compress(WIDE.encode(), mtime=0)[:-9], "cut short"),
    ],
)
def test_a_file_that_cannot_be_read_says_why(content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_the_sensor_table_has_names_and_quantities():
    table = read_sensor_table(write("sensor_id,Site,use,sqm\n01,7,lab,12.5\nb,7,,\n"))
    assert table == {"01": {"site": "7", "use": "lab", "sqm": 12.5}, "b": {"site": "7"}}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("name,site\na,x\n", '"sensor_id" column'),
        ("sensor_id,site\na,x\na,y\n", 'line 3: "a" is listed twice'),
        ("sensor_id,timezone\na,Mars/Base\n", 'line 2: unknown time zone "Mars/Base"'),
    ],
)
def test_a_wrong_sensor_table_says_why(content, message):
    with pytest.raises(InputError, match=message):
        read_sensor_table(write(content))
