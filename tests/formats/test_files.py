import gzip
import lzma
import re
from pathlib import Path

import polars as pl
import pytest

from sensieve.api.frames import read_frame
from sensieve.config import Config
from sensieve.core.errors import FileWarning, InputError
from sensieve.core.times import rfc3339
from sensieve.formats.files.options import ReadOptions
from sensieve.formats.files.readings import Listener, open_files, read_files
from sensieve.formats.side_tables.curve_table import read_curve_table
from sensieve.formats.side_tables.labels import read_labels
from sensieve.formats.side_tables.sensor_table import read_sensor_table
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
        lambda text: text.encode("utf-16-le"),
        lambda text: text.encode("utf-32"),
        lambda text: lzma.compress(text.encode()),
        lambda text: text.replace("\n", "\r"),
        lambda text: text.replace(",", "|"),
        lambda text: text.replace(",", "   "),
        lambda text: text.replace(",", ";").replace(".", ","),
        lambda text: "sep=;\n" + text.replace(",", ";"),
        lambda text: re.sub(r"[^,\n]+", r'"\g<0>"', text),
        lambda text: "Relevé du site nord\n\n".encode("cp1252") + text.encode(),
        lambda text: "Site export,,\nExported,2026-02-01 10:00,\n,,\n" + text,
        lambda text: "# logger 7, firmware 2\n# a;b\n" + text + "# end, of, the, file\n",
        lambda text: "# " + text,
        lambda text: text.replace("\n", "\nUTC,,kW\n", 1),
        lambda text: "".join(f"{n - 1 if n else ''},{line}\n" for n, line in enumerate(text.splitlines())),
        lambda text: text.replace("timestamp", "Date,Time").replace("T0", ",0").replace("T1", ",1").replace("Z", ""),
        lambda text: text.replace("sensor_id", "Device").replace("value", "kWh").replace("timestamp", "when"),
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
        ("timestamp,a\n03/04/2026,1\n", 'line 2: "03/04/2026" could be more than one date; set --date-order'),
        ("timestamp,a\n13/04/2026,1\n04/14/2026,1\n", "has the day first, but .* line 3"),
        ("timestamp,a\n2026-02-30,1\n", "not a timestamp"),
        ('timestamp,a\n1,"1,234"\n2,"5,678"\n', 'line 2: "1,234" could have a decimal comma .* set --decimal'),
        ("timestamp,a\n1,1,5\n", 'line 2: "5" is in column 3, which has no name'),
        ("timestamp,a\n46035,1\n46036,2\n", "spreadsheet's day number or seconds; set --time-format"),
        ("timestamp,a\n1,on\n2,off\n", "no column is left to judge"),
        ('timestamp,a\n1,"5\n2,6\n', "line 2: a quotation mark is never closed"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not text"),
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


def test_several_values_beside_an_id_are_a_sensor_each_and_text_describes_them():
    batch = read("time,site,pump,flow,power\n1,north,p1,1,2\n1,north,p2,3,4\n2,north,p1,5,6\n")
    assert [batch.ids[code] for code in batch.sensor] == [
        "p1/flow",
        "p1/power",
        "p2/flow",
        "p2/power",
        "p1/flow",
        "p1/power",
    ]
    assert (batch.value.tolist(), batch.context[0]) == ([1, 2, 3, 4, 5, 6], {"site": "north"})


def test_an_id_may_take_two_columns_as_in_influxdbs_export():
    rows = [
        f",_result,0,2026-01-05T09:0{n}:00Z,{n},{field},{host}" for field in "ab" for host in "xy" for n in range(3)
    ]
    head = "#group,false,false,false,false,true,true\n,result,table,_time,_value,_field,host\n"
    assert read(head + "\n".join(rows)).ids == ["a/x", "a/y", "b/x", "b/y"]


def test_a_file_with_no_header_names_its_sensors_by_its_own_name_or_its_columns():
    assert listed(read("2026-01-05 09:00,1\n2026-01-05 10:00,2\n"))[0] == ("2026-01-05T09:00:00Z", "in", 1)
    assert read("1767603600,1,2\n1767603660,3,4\n").ids == ["column 2", "column 3"]
    assert read("2026-01-05 09:00,m1,1\n2026-01-05 09:00,m2,2\n").ids == ["m1", "m2"]
    assert read("timestamp,101,102\n1767603600,1,2\n").ids == ["101", "102"]


@pytest.mark.parametrize(
    ("content", "options", "first"),
    [
        ("t,a\n03/04/2026,1\n", {"date_order": "mdy"}, ("2026-03-04T00:00:00Z", "a", 1)),
        ("t,a\n46027,1\n", {"time_format": "excel"}, ("2026-01-05T00:00:00Z", "a", 1)),
        ("t,a\n5000,1\n", {"time_format": "ms"}, ("1970-01-01T00:00:05Z", "a", 1)),
        ("t,a\n2026/005 9,1\n", {"time_format": "%Y/%j %H"}, ("2026-01-05T09:00:00Z", "a", 1)),
        ('t,a\n0,"1,234"\n', {"decimal": "."}, ("1970-01-01T00:00:00Z", "a", 1234)),
        ("t;a\n0;1.234\n", {"decimal": ","}, ("1970-01-01T00:00:00Z", "a", 1234)),
        ("t~a\n0~1\n", {"separator": "~"}, ("1970-01-01T00:00:00Z", "a", 1)),
        ("t,温度\n0,1\n".encode("shift_jis"), {"encoding": "shift_jis"}, ("1970-01-01T00:00:00Z", "温度", 1)),
        ("t,a\nt,b\n0,1\n", {"header_line": 2}, ("1970-01-01T00:00:00Z", "b", 1)),
        (
            "t,u,k,a,b\n0,9,7,1,2\n",
            {"time_column": ["U"], "id_column": ["3"], "value_column": ["b"]},
            ("1970-01-01T00:00:09Z", "7", 2),
        ),
    ],
)
def test_an_option_overrides_each_guess(content, options, first):
    assert (
        listed(open_files([write(content)], Config(), ReadOptions(**options), Listener(pytest.fail)).whole())[0]
        == first
    )


@pytest.mark.parametrize("order", [sorted, lambda times: times[::-1]], ids=["sorted as text", "newest first"])
def test_the_repeated_hour_is_found_in_other_orders_too(order):
    rows = "".join(f"2015-11-01 {time},1\n" for time in order(["00:30", "01:00", "01:30", "01:00", "01:30", "02:00"]))
    batch = read(f"timestamp,a\n{rows}", configured(timezone="America/New_York"))
    assert [time[11:16] for time, _, _ in listed(batch)] == ["04:30", "05:00", "05:30", "06:00", "06:30", "07:00"]


def test_evidence_beyond_the_first_chunk_counts(monkeypatch):
    monkeypatch.setattr("sensieve.formats.files.tables.table.CHUNK_CELLS", 1)
    rows = [f"{site},02/01/2026,1,\n" for site in "ab" for _ in range(150)]
    batch = read("site,date,load,late\n" + "".join(rows) + "b,13/01/2026,1,5\n", warn=lambda _: None)
    assert (listed(batch)[-1], len(batch.ids)) == (("2026-01-13T00:00:00Z", "b/late", 5), 4)


@pytest.mark.parametrize(
    ("content", "last"),
    [
        ("Date\tTime\tT\n1/13/26\t12:30 a\t1\n1/13/26\t1:30 p\t2\n", ("2026-01-13T13:30:00Z", "T", 2)),
        ("Date,Time,Half,T\n2026-01-13,12:30,AM,1\n2026-01-13,1:30,PM,2\n", ("2026-01-13T13:30:00Z", "T", 2)),
        ("Date,Time,T\n2026-01-13,0030,1\n2026-01-13,1330,2\n", ("2026-01-13T13:30:00Z", "T", 2)),
        ("#YY MM DD hh mm T\n#yr mo dy hr mn degC\n2026 01 13 13 30 2\n", ("2026-01-13T13:30:00Z", "T", 2)),
        ("Year,Month,Day,Hour,T\n2026,1,13,13,2\n", ("2026-01-13T13:00:00Z", "T", 2)),
        ("site_no\tdatetime\ttz_cd\tT\n0123\t2026-01-13 08:30\tEST\t2\n", ("2026-01-13T13:30:00Z", "T", 2)),
        ("MTU,T\n13.01.2026 13:30 - 13.01.2026 14:00,2\n", ("2026-01-13T13:30:00Z", "T", 2)),
        ("Date,00:30,13:30\n2026-01-12,0,0\n2026-01-13,1,2\n", ("2026-01-13T13:30:00Z", "in", 2)),
        ("time,T\n46035.5,1\n46035.5625,2\n", ("2026-01-13T13:30:00Z", "T", 2)),
        ("time,P\n1,900 W\n2,950 W\n3,1.5 kW\n", ("1970-01-01T00:00:03Z", "P", 1500)),
        ("time,P\n1,(1.5)\n2,2.5-\n", ("1970-01-01T00:00:02Z", "P", -2.5)),
        ("time,device,parameter,value\n1,d,a,1\n2,d,b,2\n3,d,a,3\n", ("1970-01-01T00:00:03Z", "d/a", 3)),
        ("time,x,NO\n1,1,7\n2,1,30\n3,1,2\n", ("1970-01-01T00:00:03Z", "NO", 2)),
        ("time,id,T\n1,7,1\n2,9,2\n3,7,3\n", ("1970-01-01T00:00:03Z", "7", 3)),
    ],
)
def test_habits_of_real_exports(content, last):
    assert listed(read(content))[-1] == last


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        ("Time (EST),T\n2026-01-13 08:30,2\n", "the header names EST, but the times were read as UTC"),
        ("time,a\n" + "".join(f"{n // 2},1\n" for n in range(40)), "50% of the first rows repeat their sensor's time"),
        ("time,pump,a\n" + "".join(f"{n},p{n % 2},1\n" for n in range(40)), 'add --id-column "pump"'),
        ("time;a;b\n1;1,5;2.5\n", "others with a comma"),
    ],
)
def test_a_doubtful_reading_is_said(content, warning):
    warnings = []
    read(content, warn=warnings.append)
    assert warning in warnings[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Zeit;kWh\n13.01.2026;941\n14.01.2026;1.011\n", 'line 3: "1.011" could have a decimal point or a thousands'),
        ("A Time,A,B Time,B\n2026-01-13 08:00,1,2026-01-14 09:00,2\n", 'after "B Time" have other times'),
    ],
)
def test_what_would_be_misread_is_refused(content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Температура насоса", "cp1251"), ("ポンプの温度センサー", "cp932"), ("Température", "utf-8")],
)
def test_other_scripts_and_stray_bytes_are_read_with_a_warning(name, encoding):
    warnings, stray = [], b"# \xff\n" * (encoding == "utf-8")
    rows = "".join(f"{n},{name},1\n" for n in range(30))
    batch = read(stray + f"time,sensor_id,value\n{rows}".encode(encoding), warn=warnings.append)
    assert (batch.ids, len(warnings)) == ([name], 1)


def test_a_sensor_table_keeps_leading_rows_that_have_no_number():
    table = read_sensor_table(write("sensor_id,Unit,sqm\na,kW,\nb,kW,\nc,W,10\nd,W,20\ne,W,30\n"))
    assert (list(table), table["a"]) == (list("abcde"), {"unit": "kW"})


@pytest.mark.parametrize("error", ["#N/A", "#DIV/0!", "#VALUE!"])
def test_a_spreadsheets_error_at_the_start_of_a_row_is_no_comment(error, tmp_path):
    (table := tmp_path / "curve.csv").write_text(f"wind_speed,power\n{error},0\n8,1100\n12,3600\n")
    with pytest.raises(InputError, match=r"line 2: .* is not a number"):
        read_curve_table(table)


@pytest.mark.parametrize(
    ("columns", "fix_for_a_file", "fix_for_a_frame"),
    [
        (
            {"time": [46035, 46036], "a": [1, 2]},
            "set --time-format to excel or s",
            "set time_format to excel or s",
        ),
        (
            {"time": [1, 2], "a": ["on", "off"]},
            "set --value-column or --decimal",
            "set value_column or decimal",
        ),
        ({"a": [1, 2]}, "if it has them, set --separator", None),
    ],
)
def test_a_fix_names_flags_for_a_file_and_arguments_for_a_frame(columns, fix_for_a_file, fix_for_a_frame):
    frame = pl.DataFrame(columns)
    with pytest.raises(InputError) as from_file:
        read(frame.write_csv())
    with pytest.raises(InputError) as from_frame:
        read_frame(frame, Config(), ReadOptions(), pytest.fail)
    assert (from_file.value.fix, from_frame.value.fix) == (fix_for_a_file, fix_for_a_frame)


def test_a_frames_own_text_is_quoted_as_it_is_even_if_it_spells_a_flag():
    frame = pl.DataFrame({"time": [1, 2], "a": [1, 2], "--decimal": ["on", "off"]})
    with pytest.warns(UserWarning, match='skipped the column "--decimal"'):
        read_frame(frame, Config(), ReadOptions(), lambda _: None)


def test_a_side_table_is_not_told_to_use_the_options_of_the_readings():
    with pytest.raises(InputError, match="day number or seconds") as refused:
        read_labels(write("start\n46035\n46036\n"), Config())
    assert refused.value.fix == "write dates as 2026-04-03"
    with pytest.warns(FileWarning, match="look wrong, save it as UTF-8$"):
        read_sensor_table(write("sensor_id,site\nポンプの温度センサー,north\n".encode("cp932")))
