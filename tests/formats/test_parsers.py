"""Whatever is written in a known way is read back, and nothing else ends in a traceback."""

import csv
import io
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sensieve.config import Config
from sensieve.core.errors import InputError
from sensieve.core.times import from_datetime
from sensieve.formats.files import spool
from sensieve.formats.files.infer import numbers, stamps
from sensieve.formats.files.readings import read_files

moments = st.lists(st.datetimes(datetime(1980, 1, 1), datetime(2060, 1, 1)), min_size=1, max_size=5)
SPELLINGS = {
    "%Y-%m-%dT%H:%M:%S.%f": None,
    "%Y/%m/%d %H:%M": None,
    "%Y.%m.%d %H:%M:%S,%f": None,
    "%Y%m%dT%H%M%S": None,
    "%Y年%m月%d日 %H:%M": None,
    "%d.%m.%Y %H.%M.%S": "dmy",
    "%d-%m-%y %H:%M": "dmy",
    "%m/%d/%Y %I:%M:%S %p": "mdy",
    "%y.%m.%d %H:%M:%S": "ymd",
    "%H:%M %d/%m/%Y": "dmy",
    "%d-%b-%y %H:%M": "dmy",
    "%B %d, %Y at %I:%M%p": "dmy",
    "%a, %d %b %Y %H:%M:%S": "dmy",
    "%a %b %d %H:%M:%S %Y": "dmy",
    "%d%b%Y:%H:%M:%S": "dmy",
}


@pytest.mark.parametrize("pattern", SPELLINGS)
@settings(max_examples=15)
@given(moments)
def test_dates_are_read_as_strptime_reads_them(pattern, values):
    texts = [value.strftime(pattern) for value in values]
    parsed = stamps.parse(pl.Series(texts), stamps.Style(SPELLINGS[pattern]))
    assert parsed.time.tolist() == [from_datetime(datetime.strptime(t, pattern).replace(tzinfo=UTC)) for t in texts]
    assert parsed.naive.all()


@given(moments, st.integers(-48, 56), st.sampled_from(["%Y-%m-%d %H:%M:%S.%f%z", "%d/%b/%Y:%H:%M:%S.%f %z"]))
def test_offsets_and_unix_time_in_any_unit_give_the_instant(values, quarters, pattern):
    aware = [value.replace(tzinfo=timezone(timedelta(minutes=15 * quarters))) for value in values]
    instants = list(map(from_datetime, aware))
    for texts in (
        [v.strftime(pattern) for v in aware],
        [v.isoformat() for v in aware],
        *([f"{n}{unit}" for n in instants] for unit in ("", "000")),
    ):
        parsed = stamps.parse(pl.Series(texts))
        assert (parsed.time.tolist(), parsed.naive.any()) == (instants, False)


@given(
    st.lists(st.integers(-(10**11), 10**11), min_size=1, max_size=6),
    st.sampled_from([(".", ""), (".", ","), (",", ""), (",", "."), (",", "\xa0"), (".", "'")]),
    st.sampled_from(["", " kWh", "°C", "%"]),
)
def test_numbers_are_read_with_any_marks_and_a_unit(cents, marks, unit):
    texts = pl.Series([f"{n / 100:,.2f}".translate(dict(zip(b".,", marks, strict=True))) + unit for n in cents])
    assert numbers.parse(texts, numbers.spelling_of(texts)).to_list() == [n / 100 for n in cents]


@settings(max_examples=25)
@given(
    st.lists(st.text('ab,;|"\t é=#', min_size=1, max_size=5).map(lambda text: f"m{text}m"), min_size=1, max_size=4),
    st.sampled_from(",;\t|"),
    st.sampled_from(["utf-8", "utf-16", "cp1252"]),
    st.sampled_from([[], [["Export"], []], [["# made by", "a logger"]]]),
)
def test_any_ids_come_back_from_any_dialect(ids, separator, encoding, titles):
    rows = [[f"2026-01-05 09:0{minute}", name, minute + 0.5] for minute in range(3) for name in ids]
    csv.writer(text := io.StringIO(), delimiter=separator).writerows([*titles, ["time", "sensor_id", "value"], *rows])
    Path("in.csv").write_bytes(text.getvalue().encode(encoding))
    batch = read_files([Path("in.csv")], Config(), pytest.fail)
    assert [[batch.ids[code], value] for code, value in zip(batch.sensor, batch.value, strict=True)] == [
        r[1:] for r in rows
    ]


cells = st.sampled_from(
    [
        "",
        "time",
        "value",
        "sensor_id",
        "date",
        "year",
        "1",
        "2026",
        "1,5",
        "1e400",
        "x",
        '"',
        "#",
        "03/04/26",
        "2026-01-05",
        "9:00",
        "^.*$",
        "*",
    ]
)
tables = st.builds(
    lambda rows, mark: "\n".join(map(mark.join, rows)).encode(),
    st.lists(st.lists(cells, max_size=4), max_size=6),
    st.sampled_from(",; "),
)
documents = st.sampled_from([b'{"', b'[{"time":1,"a":2},', b"PAR1", b"PK\3\4", b"\x1f\x8b", b"\xff\xfe", b""])


@settings(max_examples=150)
@given(tables | st.builds(bytes.__add__, documents, st.binary(max_size=20)))
def test_any_file_gives_sorted_readings_or_one_clear_error(content):
    Path("in.csv").write_bytes(content)
    with suppress(InputError):
        assert (np.diff(read_files([Path("in.csv")], Config(), lambda _: None).time) >= 0).all()


@given(st.lists(st.lists(st.integers(0, 9), min_size=1, max_size=12), min_size=1, max_size=6))
def test_the_spool_merges_as_a_stable_sort_does(parts):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(spool, "PIECE_READINGS", 3)
        merged, times = spool.Spool(), []
        for part in parts:
            order = np.arange(len(times), len(times) + len(part))
            merged.add(pl.DataFrame({"time": part, "sensor": order, "value": 0.0, "context": None}, spool.SCHEMA))
            times += part
        assert merged.whole().sensor.tolist() == np.argsort(times, kind="stable").tolist()
