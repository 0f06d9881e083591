"""The same readings in any form of file give the same alerts."""

import gzip
import json
import subprocess
from pathlib import Path

import openpyxl
import polars as pl
import pytest

from deployment import SENSIEVE, json_lines, sensieve
from signals import MONDAY, daily

PARIS = "Europe/Paris"


@pytest.fixture
def wide():
    """Hourly, through both changes of the clocks."""
    hours = 7500
    series = {name: daily(hours, 3_600_000_000, seed).round(2) for seed, name in enumerate(["pümp", "=1+1"])}
    series["pümp"][[3000, 7300]] += 20
    series["=1+1"][5000:5003] -= 15
    times = pl.Series(MONDAY + 3_600_000_000 * pl.int_range(hours, eager=True)).cast(pl.Datetime("us", "UTC"))
    return pl.DataFrame({"timestamp": times, **series})


def long(wide):
    return wide.unpivot(index="timestamp", variable_name="sensor_id")


def local(wide):
    return wide.with_columns(pl.col("timestamp").dt.convert_time_zone(PARIS).dt.replace_time_zone(None))


def european(wide):
    stamp = pl.col("timestamp").dt
    table = (
        local(wide)
        .select(Datum=stamp.strftime("%d.%m.%Y"), Zeit=stamp.strftime("%H:%M"))
        .hstack(wide.drop("timestamp"))
    )
    return ("Zählerstände 2026\r\n\r\n" + table.write_csv(separator=";", decimal_comma=True)).encode("cp1252")


def workbook(wide):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("Data")
    for row in [["Site report"], [], wide.columns, *local(wide).iter_rows()]:
        sheet.append(row)
    sheet["C3"].data_type = "s"
    book.save("book.xlsx")
    return Path("book.xlsx").read_bytes()


def parquet(wide):
    long(wide).with_columns(pl.col("timestamp").dt.convert_time_zone("Asia/Tokyo")).write_parquet("part.parquet")
    return Path("part.parquet").read_bytes()


FORMS = {
    "european": european,
    "american, newest first": lambda wide: (
        local(wide).reverse().write_csv(datetime_format="%m/%d/%Y %I:%M %p").encode("utf-16")
    ),
    "long, by sensor, in nanoseconds": lambda wide: (
        long(wide).with_columns(pl.col("timestamp").dt.epoch("ns")).write_csv(separator="\t").encode()
    ),
    "json lines, gzipped": lambda wide: gzip.compress(long(wide).write_ndjson().encode()),
    "json document": lambda wide: json.dumps(json.loads(wide.write_json()), indent=1).encode(),
    "parquet": parquet,
    "xlsx": workbook,
}


def alerts(name):
    return json_lines(sensieve("detect", name, "--timezone", PARIS).stdout)


def test_every_form_gives_the_alerts_of_the_plain_one(wide):
    wide.write_csv("plain.csv")
    expected = alerts("plain.csv")
    assert {alert["sensor_id"] for alert in expected} == {"pümp", "=1+1"}
    for name, save in FORMS.items():
        Path("export").write_bytes(save(wide))
        assert alerts("export") == expected, name
    piped = subprocess.run(
        [*SENSIEVE, "detect", "-", "--timezone", PARIS], input=parquet(wide), capture_output=True, check=True
    )
    assert json_lines(piped.stdout.decode()) == expected


def test_one_line_says_how_the_file_was_read(wide):
    Path("export.csv").write_bytes(european(wide))
    assert sensieve("detect", "export.csv", "--timezone", PARIS).stderr.splitlines()[0] == (
        "export.csv: windows-1252, semicolons, header on line 3, 1 other line before the readings, decimal commas; "
        'time "Datum", "Zeit" (day first, Europe/Paris); values "pümp", "=1+1"; '
        "7,500 rows of 2 sensors, 2026-01-05 00:00:00 to 2026-11-13 11:00:00 UTC."
    )


def test_ids_stay_text_in_the_scores_and_in_messages():
    Path("in.csv").write_text("timestamp,=cmd(),\x1b[2Jb\n1,1,1\n2,-9999,1\n")
    result = sensieve("detect", "in.csv", "--scores", "scores.csv", "--missing", "-9999")
    assert ("\x1b" in result.stderr, "Skipped: 1 missing" in result.stderr) == (False, True)
    assert Path("scores.csv").read_text().splitlines()[1].startswith("'=cmd(),")
