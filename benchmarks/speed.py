"""CPU time, side by side: python benchmarks/speed.py [worker|detectors|context|start]..."""

import gzip
import os
import subprocess
import sys
import tempfile
import time
from itertools import islice
from pathlib import Path

import numpy as np

import datasets
import rig
import servers
from rig import CPU
from sensieve.config import Config
from sensieve.config.settings import Settings
from sensieve.content.stage import ContentStage
from sensieve.formats.files.readings import read_files
from sensieve.formats.streams import own_json
from sensieve.protocol.records import Batch

SENSORS, LEARNING, MEASURED = 10_000, 300, 400  # readings of each: three days, and then four
QUIX = servers.HOME / "quix"


def baseline(bench, kind, topic, first, last):
    python = sys.executable if kind == "bare" else QUIX / "bin" / "python"
    if not Path(python).exists():
        subprocess.run([sys.executable, "-m", "venv", QUIX], check=True)
        subprocess.run([python, "-m", "pip", "install", "-q", "quixstreams==3.28.1", "river==0.27.0"], check=True)
    command = [python, Path(__file__).with_name("baselines.py").resolve(), kind, os.environ["SENSIEVE_KAFKA"], topic]
    return float(
        subprocess.run([*command, str(first), str(last)], cwd=bench.folder, stdout=subprocess.PIPE, check=True).stdout
    )


def content_cost(bench, first, last, *options):
    """CPU µs a reading in the worker and in Redis, and its readings a second."""
    with bench.start("content", *options) as content:
        marks = [
            (content.until("readings_total", count), bench.redis_seconds(), time.monotonic()) for count in (first, last)
        ]
    (before, stored, began), (after, stored_since, ended) = marks
    count = after["readings_total"] - before["readings_total"]
    return 1e6 * (after[CPU] - before[CPU]) / count, 1e6 * (stored_since - stored) / count, count / (ended - began)


def top_rate(bench):
    bench.fill(bench.begin(), rig.Meters(SENSORS), range(LEARNING + MEASURED))
    return content_cost(bench, SENSORS * LEARNING, SENSORS * (LEARNING + MEASURED))


def worker(bench, rounds=3):
    def show(name, cost, *more):
        print(f"| {name} | {cost:.2f} | {bare / cost:.2f} |", *(f"{x:,.2f} |" for x in more), flush=True)

    first, last = SENSORS * LEARNING, SENSORS * (LEARNING + MEASURED)
    bench.fill(topic := bench.begin(), rig.Meters(SENSORS), range(LEARNING + MEASURED))
    in_place = '[[sources]]\ntopic = "{}"\nformat = "{}"\nrekey = false'.format
    runs = []
    for _ in range(rounds):
        bench.begin(in_place(topic, "sensieve"))
        runs.append((baseline(bench, "bare", topic, first, last), *content_cost(bench, first, last)))
    bare, *ours = np.median(runs, axis=0)
    print("each round's ratio:", *(f"{each[0] / each[1]:.2f}" for each in runs))
    print("| what | µs | of the bare loop | Redis µs | a second |")
    show("bare", bare)
    show("content", *ours)
    show("quix", baseline(bench, "quix", topic, 5 * SENSORS, 25 * SENSORS))
    show("quix-in-memory", baseline(bench, "quix-in-memory", topic, 100 * SENSORS, 200 * SENSORS))
    bench.begin(in_place(topic, "sensieve"))
    show("faust", *content_cost(bench, 5 * SENSORS, 25 * SENSORS, "--engine", "faust"))
    bench.fill(bench.begin(), rig.Meters(SENSORS), range(LEARNING + MEASURED), "arrays")
    show("100 a record", *content_cost(bench, first, last))
    bench.fill(lines := bench.begin(), rig.Meters(SENSORS), range(60), "influx")
    bench.begin(in_place(lines, "influx"))
    show("line protocol, in place", *content_cost(bench, 10 * SENSORS, 60 * SENSORS))
    bench.begin(in_place(lines, "influx").rpartition("\n")[0])
    show("line protocol, re-keyed", *content_cost(bench, 10 * SENSORS, 50 * SENSORS))


def detectors(_=None, sensors=1000, rounds=7):
    from river import anomaly, time_series

    meters, ids = rig.Meters(sensors), [str(number) for number in range(sensors)]
    values = np.array([meters.values(tick) for tick in range(LEARNING + MEASURED)])

    def ours(name):
        stage, spent = ContentStage(Config(detector=name)), []
        detector, score = stage.sensors.detectors[0], stage.sensors.detectors[0].score

        def timed(*arguments):
            began = time.thread_time()
            score(*arguments)
            spent.append([time.thread_time() - began])

        detector.score = timed
        for tick in range(0, len(values), 4):
            rows = np.arange(tick * sensors, (tick + 4) * sensors)
            batch = Batch(ids, rows % sensors, rig.MONDAY + rows // sensors * rig.CADENCE, values.ravel()[rows], rows)
            began = time.thread_time()
            stage.process(batch)
            spent[-1].append(time.thread_time() - began)
        return 1e9 * np.sum(spent[LEARNING // 4 :], axis=0) / MEASURED / sensors

    def river(seasonal):
        models = [(anomaly.GaussianScorer(), time_series.HoltWinters(0.1, 0.0001, 0.2, 96)) for _ in ids]
        for tick, row in enumerate(values.tolist()):
            if tick == LEARNING:
                began = time.thread_time()
            for (scorer, seasons), value in zip(models, row, strict=True):
                error = value - seasons.forecast(1)[0] if seasonal and tick > 96 else value
                scorer.score_one(None, error)
                scorer.learn_one(None, error)
                if seasonal:
                    seasons.learn_one(value)
        return 1e9 * (time.thread_time() - began) / MEASURED / sensors

    print("| detector | ns | with its stage | River | times as fast |")
    for name in "gaussian", "auto":
        alone, staged, theirs = np.median([(*ours(name), river(name == "auto")) for _ in range(rounds)], axis=0)
        print(
            f"| {name} | {alone:.0f} | {staged:.0f} | {theirs:.0f} | {theirs / alone:.0f} and {theirs / staged:.1f} |"
        )


def both_costs(bench, feed, readings):
    """The CPU seconds of each worker for what `feed` sends, once both are ready."""
    with bench.start("content") as content, bench.start("context") as context:
        idle = [each.until("partitions", 1)[CPU] for each in (content, context)]
        feed()
        sent = content.until("readings_total", readings)
        return sent[CPU] - idle[0], context.until("judged_total", sent["candidates_total"])[CPU] - idle[1]


def context(bench, rounds=3):
    config = Config(Settings(timezone=datasets.CAMPUS_ZONE))
    for name in "campus_a", "campus_b":
        readings = read_files([datasets.DATA / "buildings" / f"{name}_faulty.csv.gz"], config, lambda _: None)
        places = {key.encode(): number % rig.PARTITIONS for number, key in enumerate(readings.ids)}
        records = list(own_json.encode(readings, config, ()))

        def feed(records=records, places=places):
            bench.send(bench.settings.published_topic, ((places[key], [(key, data)]) for key, data in records))
            bench.producer.flush()

        runs = []
        for _ in range(rounds):
            bench.begin(f'timezone = "{datasets.CAMPUS_ZONE}"')
            runs.append(both_costs(bench, feed, len(records) - len(places)))  # but for the hour that is repeated
        costs = np.median(runs, axis=0)
        print("each round's ratio:", *(f"{judging / scoring:.2f}" for scoring, judging in runs))
        print(f"{name}: {len(records):,} readings; content {costs[0]:.2f} s, context {costs[1]:.2f} s", flush=True)
    flood(bench)


def flood(bench):
    """Every sensor is flagged at once: all alike, and then each beyond a hard limit, so that each has an alert."""
    topic, meters, tick = bench.begin("[[sensors]]\nmax = 1000"), rig.Meters(SENSORS), LEARNING
    bench.fill(topic, meters, range(tick))
    with bench.start("content") as content, bench.start("context") as judge:

        def settled():
            sent = content.until("readings_total", tick * SENSORS)
            return sent, judge.until("judged_total", sent["candidates_total"] - SENSORS, 0.1), time.monotonic()

        for name, change in (
            ("calm", lambda x: x),
            ("all up by 40%", lambda x: 1.4 * x),
            ("all over a limit", lambda x: x + 2000),
        ):
            bench.fill(topic, meters, range(tick, tick := tick + 40))
            time.sleep(3)
            before = settled()
            for number in range(12):
                bench.send(
                    topic,
                    meters.records(tick, values=(change if number < 8 else np.array)(meters.values(tick)).round(2)),
                )
                tick += 1
            bench.producer.flush()
            after = settled()
            time.sleep(1)
            final = judge.until("judged_total", 0)
            flags, alerts = (
                after[0]["flags_total"] - before[0]["flags_total"],
                final["alerts_total"] - before[1]["alerts_total"],
            )
            print(
                f"{name}: 12 readings of each, {flags:,.0f} flags, {alerts:,.0f} alerts; "
                f"context {final[CPU] - before[1][CPU]:.2f} s, "
                f"content {after[0][CPU] - before[0][CPU]:.2f} s; done after {after[2] - before[2]:.1f} s",
                flush=True,
            )


def start(_=None):
    with tempfile.TemporaryDirectory() as folder, gzip.open(datasets.DATA / "buildings" / "campus_b.csv.gz") as file:
        (small := Path(folder, "small.csv")).write_bytes(b"".join(islice(file, 1 + 30 * 24)))
        for arguments in ["--help"], ["detect", small]:
            times = []
            for _ in range(7):
                began = time.monotonic()
                subprocess.run(
                    [Path(sys.executable).with_name("sensieve"), *arguments], capture_output=True, check=True
                )
                times.append(time.monotonic() - began)
            print(f"{arguments[0]}: {np.median(times):.2f} s")


if __name__ == "__main__":
    parts = {"detectors": detectors, "start": start, "worker": worker, "context": context}
    for part in sys.argv[1:] or parts:
        if part in ("detectors", "start"):
            parts[part]()
        else:
            with rig.running() as bench:
                parts[part](bench)
