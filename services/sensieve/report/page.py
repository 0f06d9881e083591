"""What a report holds, and the file that it becomes. All data goes in as JSON, which the script shows as text."""

import base64
import gzip
import hashlib
from importlib.metadata import distribution
from importlib.resources import files
from pathlib import Path
from string import Template
from zoneinfo import ZoneInfo

import msgspec
import numpy as np
from msgspec import Struct, field

from sensieve.core.arrays import Array
from sensieve.core.times import to_local

NORMAL, ANOMALOUS, CLEARED = range(3)
NUMBERS = ("value", "expected", "lower", "upper", "score")
POINT = np.dtype([("time", "i8"), *((name, "f8") for name in NUMBERS), ("mark", "u1")])
COARSE = np.uint32(0xFFFFFF00)  # five digits of all but the value, which then compress
AROUND = 100  # readings on each side of a mark that thinning spares


class Series(Struct, kw_only=True):
    name: str
    about: str = ""
    peers: list[int] = field(default_factory=list)  # indices of series; a machine's channels
    machine: bool = False
    origin: float
    count: int
    data: bytes


class Item(Struct, kw_only=True):
    """A row of the list. Times are milliseconds on the page's wall clock."""

    subject: str
    series: int | None
    kind: str
    style: str  # critical, warning, cleared, caught or missed
    start: int
    raised: int
    end: int | None  # None while it is open
    score: float | None
    reason: str
    named: list[int] = field(default_factory=list)  # series to show in place of the usual peers


class Overview(Struct):
    rows: list[int]  # series
    start: int
    step: float
    scores: list[list[float | None]]
    cleared: list[tuple[int, int]]  # the row and column of each cell whose flags were all cleared
    note: str


class Table(Struct):
    title: str
    headers: list[str]
    rows: list[list[str]]


class Page(Struct, kw_only=True):
    title: str
    subtitle: str
    zone: str
    tiles: list[tuple[str, str]]
    tables: list[Table] = field(default_factory=list)
    overview: Overview | None = None
    series: list[Series]
    items: list[Item]
    forecast: bool = False
    notes: list[str] = field(default_factory=list)


def clock(times: Array | list[int], zone: ZoneInfo) -> Array:
    return to_local(np.asarray(times, np.int64), zone) // 1000


def series_of(name: str, points: Array, zone: ZoneInfo, most: int) -> Series:
    """Numbers are relative to the median, so that float32 serves under any offset."""
    points = _thinned(points, most)
    known = points["value"][np.isfinite(points["value"])]
    origin = float(np.median(known)) if len(known) else 0.0
    with np.errstate(over="ignore"):
        numbers = np.array([points[each] - origin * (each != "score") for each in NUMBERS], "<f4").view("<u4")
    numbers[1:] &= COARSE
    times = np.maximum.accumulate(clock(points["time"], zone))  # an hour that is repeated must not run backwards
    columns = np.diff(times, prepend=0).astype("<f8"), numbers.ravel()
    planes = [column.view(np.uint8).reshape(len(column), column.itemsize).T.tobytes() for column in columns]
    data = gzip.compress(b"".join([*planes, points["mark"].tobytes()]), 4, mtime=0)
    return Series(name=name, origin=origin, count=len(points), data=data)


def _thinned(points: Array, most: int) -> Array:
    """Away from the marks, only the extremes of each run of readings stay."""
    if len(points) <= most:
        return points
    run = -(-4 * len(points) // most)
    kept = np.zeros(len(points), bool)
    starts = np.arange(0, len(points) - run + 1, run)
    for name, pick in ("value", np.argmin), ("value", np.argmax), ("mark", np.argmax):
        kept[starts + pick(points[name][: len(starts) * run].reshape(-1, run), axis=1)] = True
    edges = np.flatnonzero(np.diff(points["mark"] > 0, prepend=False))
    reach = min(AROUND, most // max(2 * len(edges), 1))
    kept[np.clip(edges[:, None] + np.arange(-reach, reach), 0, len(points) - 1)] = kept[[0, -1]] = True
    return points[kept]


def render(page: Page) -> bytes:
    """The policy lets just these two scripts run, and lets nothing be fetched."""
    own = {
        name: (files("sensieve.report") / name).read_text("utf-8")
        for name in ("page.html", "page.css", "data.js", "plots.js", "page.js")
    }
    library = Path(str(distribution("plotly").locate_file("plotly/package_data/plotly.min.js"))).read_text("utf-8")
    script = "".join(own[name] for name in ("data.js", "plots.js", "page.js"))
    allowed = (base64.b64encode(hashlib.sha256(each.encode()).digest()).decode() for each in (library, script))
    return (
        Template(own["page.html"])
        .substitute(
            scripts=" ".join(f"'sha256-{each}'" for each in allowed),
            style=own["page.css"],
            data=msgspec.json.encode(page).decode().replace("<", "\\u003c"),
            library=library,
            script=script,
        )
        .encode()
    )
