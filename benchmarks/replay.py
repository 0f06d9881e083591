"""A campus through Apache Kafka and two workers a stage must give exactly the alerts of `sensieve detect`.

Run with `pytest benchmarks/replay.py -s`; it uses the tests' servers.
"""

import gzip
from itertools import islice

import pytest

from datasets import CAMPUS_ZONE, DATA
from deployment import by_sensor, json_lines, sensieve

FILE = DATA / "buildings" / "campus_b_faulty.csv.gz"


@pytest.mark.parametrize(
    ("engine", "days", "partitions"),
    [("librdkafka", 365, 1), ("librdkafka", 365, 4), ("librdkafka", 365, 16), ("faust", 90, 4)],
)
def test_replay(deployment, apache_kafka, tmp_path, engine, days, partitions):
    deployment.configure(f'timezone = "{CAMPUS_ZONE}"', partitions=partitions, peer_wait="10s", checkpoint_every="2s")
    file = FILE
    if days < 365:
        with gzip.open(FILE, "rt") as whole:
            (file := tmp_path / "slice.csv").write_text("".join(islice(whole, 1 + 24 * days)))
    workers = deployment.start_both("--engine", engine) + deployment.start_both("--engine", engine)
    sensieve("publish", file)
    deployment.drain()
    expected = by_sensor(json_lines(sensieve("detect", file).stdout))
    assert deployment.alerts() == expected != []
    readings = sum(worker.metric("readings_total") or 0 for worker in workers)
    print(f"\n| {engine} | {partitions} | {readings:,.0f} | {len(expected):,} |")
