"""Insert faults into the clean campus meters, for the fleet benchmark.

    python benchmarks/insert_faults.py apply OUT             # the faults that are listed in faults.csv
    python benchmarks/insert_faults.py draw OUT --seed 7     # new faults
    SENSIEVE_DATA=OUT python benchmarks/fleet.py             # measure on either

Both write OUT/buildings, and say how it differs from the published files. Those are what seed 1 draws.

Each meter gets eight faults, two of each kind, in different ten-day periods between days 60 and 360 of the year:

    spike     2 hours    1.6 times the load
    sag       4 hours    0.5 times
    left_on   6 hours    from 23:00 standard time: the 90th percentile of the week before, or 1.25 times the load
                         if that is more, with 2% of noise
    offset   24 hours    1.3 times

The rule for `left_on` and the order of the random draws were worked out from the published files.
"""

import argparse
import csv
import gzip
import shutil
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from datasets import CAMPUS_ZONE, DATA

PUBLISHED_SEED = 1
KINDS = ("spike", "sag", "left_on", "offset") * 2  # of each meter's faults, in the order in which they are drawn
HOURS = {"spike": 2, "sag": 4, "left_on": 6, "offset": 24}
FACTORS = {"spike": 1.6, "sag": 0.5, "offset": 1.3}

PERIOD_STARTS = np.arange(60, 360, 10)  # in days from the first reading; the fleet protocol does not score the first 56
START_DAYS = 7  # a fault starts in the first so many days of its period, so that no two touch

LEFT_ON_HOUR = 23
LEFT_ON_HISTORY = 168  # hours
LEFT_ON_QUANTILE = 0.9
LEFT_ON_LEAST_FACTOR = 1.25
LEFT_ON_NOISE = 0.02

DECIMALS = 3  # of every value that is written
COLUMNS = ("site", "sensor_id", "first", "last", "kind")  # of faults.csv
SIDE_FILES = ("sensors.csv", "calendar.csv", "weather.csv.gz")  # which fleet.py reads too


class Campus(NamedTuple):
    """The meters of one site. `values` has a row for each of `stamps` and a column for each of `meters`."""

    site: str
    stamps: list[str]  # with their offsets
    meters: list[str]
    values: np.ndarray


class Fault(NamedTuple):
    """One fault of one meter."""

    meter: str
    kind: str
    first: int  # row
    last: int  # row
    noise: np.ndarray | None = None  # of `left_on`: a standard normal number for each row


def read_campus(path):
    """Read a wide file of hourly readings. Its stamps are on the campus's clock, and may lack their offsets."""
    with gzip.open(path, "rt", newline="") as file:
        header, *rows = csv.reader(file)
    _, *meters = header
    written_stamps = [stamp for stamp, *_ in rows]
    values = np.array([cells for _, *cells in rows], float)

    # Counting hours from the first stamp tells the two passes of autumn's repeated hour apart.
    zone = ZoneInfo(CAMPUS_ZONE)
    start = datetime.fromisoformat(written_stamps[0]).replace(tzinfo=zone).astimezone(UTC)
    stamps = [str((start + timedelta(hours=row)).astimezone(zone)) for row in range(len(rows))]
    for stamp, written in zip(stamps, written_stamps, strict=True):
        if not stamp.startswith(written):
            sys.exit(f"{path}: found {written} in place of {stamp}; the file must have a row for every hour")
    return Campus(path.name.removesuffix(".csv.gz"), stamps, meters, values)


def draw_faults(campus, seed):
    """Return eight faults for each meter. Any change to the order of the draws changes every seed's faults."""
    random = np.random.default_rng(seed)
    faults = []
    for meter in campus.meters:
        periods = random.choice(PERIOD_STARTS, len(KINDS), replace=False)
        days = periods + random.integers(START_DAYS, size=len(KINDS))
        for kind, day in zip(KINDS, days.tolist(), strict=True):
            hour = int(random.integers(24))  # drawn even for `left_on`, which does not use it
            noise = None
            if kind == "left_on":
                hour = LEFT_ON_HOUR
                noise = random.standard_normal(HOURS[kind])
            first = 24 * day + hour
            faults.append(Fault(meter, kind, first, first + HOURS[kind] - 1, noise))
    return faults


def read_faults(path, campus, seed):
    """Return the campus's faults from a faults.csv.

    That file does not record the noise of `left_on`. A fault that `seed` draws gets the noise that is drawn with it,
    and any other gets new noise.
    """
    drawn_noise = {(fault.meter, fault.first, fault.last): fault.noise for fault in draw_faults(campus, seed)}
    random = np.random.default_rng(seed)
    with open(path, newline="") as file:
        entries = [entry for entry in csv.DictReader(file) if entry["site"] == campus.site]

    faults = []
    for entry in entries:
        try:
            fault = _listed_fault(entry, campus)
        except ValueError as error:
            sys.exit(f"{path}: the fault of {entry['sensor_id']} at {entry['first']} cannot be inserted: {error}")
        if fault.kind == "left_on":
            noise = drawn_noise.get((fault.meter, fault.first, fault.last))
            if noise is None:
                noise = random.standard_normal(fault.last - fault.first + 1)
            fault = fault._replace(noise=noise)
        faults.append(fault)
    return faults


def _listed_fault(entry, campus):
    """Return the fault in one row of faults.csv, without noise. Raises ValueError."""
    if entry["sensor_id"] not in campus.meters:
        raise ValueError(f"{campus.site} has no such meter")
    if entry["kind"] not in HOURS:
        raise ValueError(f"its kind must be one of {', '.join(HOURS)}")
    if entry["first"] not in campus.stamps or entry["last"] not in campus.stamps:
        raise ValueError(f"its times must be those of readings, written as {campus.stamps[0]}")
    first = campus.stamps.index(entry["first"])
    last = campus.stamps.index(entry["last"])
    if last < first:
        raise ValueError("it ends before it starts")
    if entry["kind"] == "left_on" and first < LEFT_ON_HISTORY:
        raise ValueError("it needs a week of readings before it")
    return Fault(entry["sensor_id"], entry["kind"], first, last)


def with_faults(campus, faults):
    """Return a copy of the campus with these faults in it, and its values rounded."""
    values = campus.values.copy()
    for fault in faults:
        column = campus.meters.index(fault.meter)
        clean = campus.values[:, column]
        rows = slice(fault.first, fault.last + 1)
        if fault.kind == "left_on":
            week_before = clean[fault.first - LEFT_ON_HISTORY : fault.first]
            daytime_load = np.quantile(week_before, LEFT_ON_QUANTILE)
            level = np.maximum(daytime_load, LEFT_ON_LEAST_FACTOR * clean[rows])
            values[rows, column] = level * (1 + LEFT_ON_NOISE * fault.noise)
        else:
            values[rows, column] *= FACTORS[fault.kind]
    return campus._replace(values=values.round(DECIMALS))


def write_campus(path, campus):
    """Write a wide file, with stamps that have their offsets."""
    with gzip.open(path, "wt", newline="", compresslevel=6) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["timestamp", *campus.meters])
        for stamp, values in zip(campus.stamps, campus.values.tolist(), strict=True):
            writer.writerow([stamp, *values])


def fault_entries(campus, faults):
    """Return the rows of faults.csv for these faults."""
    return [
        (campus.site, fault.meter, campus.stamps[fault.first], campus.stamps[fault.last], fault.kind)
        for fault in faults
    ]


def comparison(written, published):
    """Return a line that says how a file which this script wrote differs from the published one."""
    if not published.exists():
        return f"{written}: there is no published file to compare it with"
    if _contents(written) == _contents(published):
        return f"{written}: identical to the published file"
    if written.suffix != ".gz":
        return f"{written}: differs from the published file"
    differs = read_campus(written).values != read_campus(published).values
    return f"{written}: {differs.sum():,} of {differs.size:,} values differ from the published file"


def _contents(path):
    data = path.read_bytes()
    return gzip.decompress(data) if path.suffix == ".gz" else data


def _parse_arguments(argv):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    modes = parser.add_subparsers(dest="mode", required=True)

    apply = modes.add_parser("apply", help="insert the faults that a file lists")
    apply.add_argument("--faults", type=Path, help="default: the published faults.csv")
    apply.add_argument("--seed", type=int, default=PUBLISHED_SEED, help="for the noise of left_on (default: 1)")

    draw = modes.add_parser("draw", help="insert new faults")
    draw.add_argument("--seed", type=int, required=True)

    for mode in apply, draw:
        mode.add_argument("out", type=Path, metavar="OUT", help="the folder in which to write buildings/")
        mode.add_argument("--data", type=Path, default=DATA, help="the public data (default: %(default)s)")
    return parser.parse_args(argv)


def main(argv=None):
    """Write the faulty campuses, their list of faults, and copies of the side files."""
    args = _parse_arguments(argv)
    published = args.data / "buildings"
    out = args.out / "buildings"
    clean_files = sorted(published.glob("campus_?.csv.gz"))
    if not clean_files:
        sys.exit(f"{published} has no campus_?.csv.gz; set SENSIEVE_DATA or --data to the public data")
    if out.resolve() == published.resolve():
        sys.exit(f"that would overwrite the published files in {published}; choose another folder")
    out.mkdir(parents=True, exist_ok=True)

    entries = []
    for path in clean_files:
        campus = read_campus(path)
        if args.mode == "draw":
            faults = draw_faults(campus, args.seed)
        else:
            faults = read_faults(args.faults or published / "faults.csv", campus, args.seed)
        entries += fault_entries(campus, faults)

        name = f"{campus.site}_faulty.csv.gz"
        write_campus(out / name, with_faults(campus, faults))
        print(comparison(out / name, published / name))

    with open(out / "faults.csv", "w", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([COLUMNS, *entries])
    print(comparison(out / "faults.csv", published / "faults.csv"))

    for name in SIDE_FILES:
        if (published / name).exists():
            shutil.copyfile(published / name, out / name)


if __name__ == "__main__":
    main()
