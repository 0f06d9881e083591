"""Real exports, read with no option, against the standard library's reading of the same files."""

import csv
import gzip
from datetime import UTC, datetime

import pytest

from datasets import DATA
from public_data import require_public_data
from sensieve.config import Config
from sensieve.core.times import from_datetime
from sensieve.formats.files.readings import read_files


def setup_module():
    require_public_data()


# Each file's separator, lines before the data, time columns, their pattern, and one sensor: its id, column and rows.
FILES = {
    "exports/campbell_toa5.dat": (",", 4, [0], None, "Temperature_Avg", 4, None),
    "exports/grafana_series_rows.csv": (";", 1, [1], None, "Probe-3", 2, (0, "Probe-3")),
    "exports/hobo_title_row.csv": (
        ",",
        2,
        [1],
        "%y.%m.%d %H:%M:%S+0200",
        "RH, % (LGR S/N: 20024354, SEN S/N: 20024354)",
        3,
        None,
    ),
    "exports/home_assistant_history.csv": (",", 1, [2], None, "sensor.electricity_meter_feed_in_tariff_1", 1, None),
    "exports/uci_air_quality.csv": (";", 1, [0, 1], "%d/%m/%Y %H.%M.%S", "AH", 14, None),
    "dodgers/Dodgers.data": (",", 0, [0], "%m/%d/%Y %H:%M", "Dodgers", 1, None),
    "wind/mast_1min.csv": (",", 1, [0], None, "wind_speed_ms", 1, None),
    "wind/turbine_10min.csv.gz": (",", 1, [0], "%d %m %Y %H:%M", "Wind Direction (°)", 4, None),
    "intel_lab/readings.csv.gz": (",", 1, [0], None, "45/voltage", 6, (2, "45")),
    "hydro/readings.csv": (",", 1, [0], None, "V6", 6, None),
    "buildings/weather.csv.gz": (",", 1, [2], None, "campus_b/dew_point_c", 4, (0, "campus_b")),
    **{f"buildings/campus_a{end}.csv.gz": (",", 1, [0], None, "Office_Cameron", 2, None) for end in ("", "_faulty")},
    **{f"buildings/campus_b{end}.csv.gz": (",", 1, [0], None, None, 3, None) for end in ("", "_faulty")},
    **{
        str(path.relative_to(DATA)): (";", 1, [0], None, "Voltage", 7, None)
        for path in sorted(DATA.glob("skab/*/*.csv"))
    },
}


def instant(text, pattern):
    if pattern and pattern.endswith("+0200"):
        text, pattern = f"{text}+0200", pattern.replace("+0200", "%z")
    moment = datetime.strptime(text, pattern) if pattern else datetime.fromisoformat(text)
    return from_datetime(moment.replace(tzinfo=moment.tzinfo or UTC))


@pytest.mark.parametrize("name", FILES)
def test_every_reading_of_one_sensor_is_right(name):
    separator, skipped, times, pattern, sensor_id, column, only = FILES[name]
    with (gzip.open if name.endswith(".gz") else open)(DATA / name, "rt", encoding="utf-8-sig", newline="") as file:
        rows = list(csv.reader(file, delimiter=separator))
    expected = [
        (instant(" ".join(row[each] for each in times), pattern), float(row[column].replace(",", ".")))
        for row in rows[skipped:]
        if row[column] not in ("", "null") and (only is None or row[only[0]] == only[1])
    ]
    batch = read_files([DATA / name], Config(), lambda _: None)
    chosen = (batch.sensor == batch.ids.index(sensor_id or rows[0][column])) & (batch.value == batch.value)
    assert len(expected) > 700
    assert list(zip(batch.time[chosen].tolist(), batch.value[chosen].tolist(), strict=True)) == sorted(
        expected, key=lambda pair: pair[0]
    )
