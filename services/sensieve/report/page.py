"""What a report holds, and the file that it becomes.

All data goes into the file as JSON, which the scripts show as text and never as markup. They read the fields of the
structs below by name. Every time in them is in milliseconds on the wall clock of the page's zone; see `page_times`.
"""

import base64
import gzip
import hashlib
import math
from importlib.metadata import distribution
from importlib.resources import files
from pathlib import Path
from string import Template
from zoneinfo import ZoneInfo

import msgspec
import numpy as np
from msgspec import Struct, field

from sensieve.core.arrays import Array
from sensieve.core.times import MILLISECOND, to_local

# A point's mark. data.js has the same numbers.
NORMAL = 0
ANOMALOUS = 1  # its final score is 1 or more
CLEARED = 2  # the content stage flagged it, and the context stage cleared it

NUMBERS = ("value", "expected", "lower", "upper", "score")  # in the order in which data.js unpacks them
POINT = np.dtype([("time", "i8"), *((name, "f8") for name in NUMBERS), ("mark", "u1")])  # a plotted reading

FIVE_DIGITS = np.uint32(0xFFFFFF00)  # a mask that zeroes the lowest byte of a float32, so that it compresses
COMPRESSION_LEVEL = 4
AROUND_MARKS = 100  # readings on each side of a mark that thinning spares
SCRIPTS = ("data.js", "plots.js", "page.js")


class Series(Struct, kw_only=True):
    """The plotted readings of one sensor."""

    name: str
    about: str = ""
    peers: list[int] = field(default_factory=list)  # indices into the page's series; for a machine, its channels
    machine: bool = False
    origin: float  # which was subtracted from every number but the score
    count: int
    data: bytes  # see `series_of`


class Item(Struct, kw_only=True):
    """A row of the list: an incident, a run of cleared flags, or a known event."""

    subject: str
    series: int | None  # an index into the page's series; None if it is not plotted
    kind: str
    style: str  # critical, warning, cleared, caught or missed
    start: int
    raised: int
    end: int | None  # None while it is open
    score: float | None
    reason: str
    named: list[int] = field(default_factory=list)  # series to show in place of the usual peers


class Overview(Struct):
    """The heat map of the fleet, with a row for each sensor and a column for each span of time."""

    rows: list[int]  # indices into the page's series
    start: int
    step: float  # the length of a column
    scores: list[list[float | None]]  # the highest in each cell
    cleared: list[tuple[int, int]]  # the row and column of each cell whose flags were all cleared
    note: str


class Table(Struct):
    """A table of text."""

    title: str
    headers: list[str]
    rows: list[list[str]]


class Page(Struct, kw_only=True):
    """Everything that one report shows."""

    title: str
    subtitle: str
    zone: str
    tiles: list[tuple[str, str]]  # the figures at the top: a label, and a number as text
    tables: list[Table] = field(default_factory=list)
    overview: Overview | None = None
    series: list[Series]
    items: list[Item]
    forecast: bool = False
    notes: list[str] = field(default_factory=list)  # of what was left out


def page_times(times: Array | list[int], zone: ZoneInfo) -> Array:
    """Convert event times to milliseconds on the zone's wall clock, so that the browser's own zone does not matter."""
    return to_local(np.asarray(times, np.int64), zone) // MILLISECOND


def series_of(name: str, points: Array, zone: ZoneInfo, most: int) -> Series:
    """Pack POINT rows for the page, thinned to about `most` if there are more.

    `unpack` in data.js reads the result. It is gzip of three parts: the steps between the times as float64, each
    column of NUMBERS as float32, and the marks.
    """
    points = _thinned(points, most)
    known = points["value"][np.isfinite(points["value"])]
    origin = float(np.median(known)) if len(known) else 0.0

    times = np.maximum.accumulate(page_times(points["time"], zone))  # an hour that is repeated must not run backwards
    steps = np.diff(times, prepend=0).astype("<f8")
    numbers = np.concatenate([_as_float32(points, column, origin) for column in NUMBERS])
    packed = _byte_planes(steps) + _byte_planes(numbers) + points["mark"].tobytes()
    data = gzip.compress(packed, COMPRESSION_LEVEL, mtime=0)
    return Series(name=name, origin=origin, count=len(points), data=data)


def _as_float32(points: Array, column: str, origin: float) -> Array:
    """Return the bits of one column as float32. Taking the origin off first lets that serve under any offset."""
    with np.errstate(over="ignore"):
        numbers = points[column] if column == "score" else points[column] - origin
        bits = numbers.astype("<f4").view("<u4")
    if column != "value":
        bits &= FIVE_DIGITS
    return bits


def _byte_planes(numbers: Array) -> bytes:
    """Return the first byte of every number, then the second, and so on, which compresses better."""
    return numbers.view(np.uint8).reshape(len(numbers), numbers.itemsize).T.tobytes()


def _thinned(points: Array, most: int) -> Array:
    """Return about `most` of the points at most. Away from the marks, only the extremes of each run stay."""
    if len(points) <= most:
        return points
    is_kept = np.zeros(len(points), bool)
    is_kept[0] = True
    is_kept[-1] = True

    # Of each run, keep the lowest value, the highest, and a mark if it has one.
    run_length = math.ceil(4 * len(points) / most)
    run_count = len(points) // run_length
    runs = points[: run_count * run_length].reshape(run_count, run_length)
    starts = np.arange(run_count) * run_length
    is_kept[starts + runs["value"].argmin(axis=1)] = True
    is_kept[starts + runs["value"].argmax(axis=1)] = True
    is_kept[starts + runs["mark"].argmax(axis=1)] = True

    # Keep every reading near the start or the end of a stretch of marks.
    edges = np.flatnonzero(np.diff(points["mark"] != NORMAL, prepend=False))
    reach = min(AROUND_MARKS, most // max(2 * len(edges), 1))
    near_edges = edges[:, None] + np.arange(-reach, reach)
    is_kept[np.clip(near_edges, 0, len(points) - 1)] = True
    return points[is_kept]


def render(page: Page) -> bytes:
    """Return the HTML file. Its content security policy lets only Plotly and our script run, and nothing be fetched."""
    plotly_path = distribution("plotly").locate_file("plotly/package_data/plotly.min.js")
    plotly = Path(str(plotly_path)).read_text("utf-8")
    script = "".join(_own_file(name) for name in SCRIPTS)
    data = msgspec.json.encode(page).decode().replace("<", "\\u003c")  # so that no name can close the element
    html = Template(_own_file("page.html")).substitute(
        scripts=f"{_policy_hash(plotly)} {_policy_hash(script)}",
        style=_own_file("page.css"),
        data=data,
        library=plotly,
        script=script,
    )
    return html.encode()


def _own_file(name: str) -> str:
    return (files("sensieve.report") / name).read_text("utf-8")


def _policy_hash(script: str) -> str:
    """Return the entry of a content security policy that allows exactly this script."""
    digest = hashlib.sha256(script.encode()).digest()
    return f"'sha256-{base64.b64encode(digest).decode()}'"
