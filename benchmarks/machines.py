"""The detectors for machines: python benchmarks/machines.py [skab|hydro|naming|speed]..."""

import sys
import time
from dataclasses import replace

import numpy as np

import datasets
from sensieve.api.configuring import configure
from sensieve.content.stage import ContentStage
from sensieve.core.times import HOUR
from sensieve.detectors.machines import MODELS, forests, trees
from sensieve.detectors.machines.base import Training, Tuning
from sensieve.evaluation.events import Detection, Event, temporal_distances
from sensieve.formats.files.readings import read_files

WARMUP = 400
PAPER = {  # Table 2: TTC, CTT, TD, detection count
    "pca": (3270, 738, 4008, 118),
    "kica-pca": (1633, 933, 2567, 111.7),
    "iforest": (1541, 934, 2476, 156.5),
    "eif": (1474, 906, 2380, 150.2),
}


def config_for(detector):
    return configure({"machines": [{"name": "rig", "detector": detector, "warmup": WARMUP}]})


def judged(readings, detector):
    return Detection.of(readings, config_for(detector))


def measures(flags, labels):
    """F1, and the shares of false and of missed alarms."""
    flags, labels = np.concatenate(flags), np.concatenate(labels)
    return 2 * (flags & labels).sum() / (flags.sum() + labels.sum()), flags[~labels].mean(), 1 - flags[labels].mean()


def skab_flags(detector, runs):
    scores = [judged(readings, detector).readings["score"] for _, readings, _ in runs]
    assert [len(each) for each in scores] == [len(labels) for *_, labels in runs]
    return [each[WARMUP:] >= 1 for each in scores]


def skab():
    runs = list(datasets.skab())
    labels = [labels[WARMUP:] for *_, labels in runs]
    healthy = read_files([datasets.DATA / "skab" / "anomaly-free" / "anomaly-free.csv"], configure(None), print)
    print("| detector | F1 | false alarms | missed | the healthy run: rows flagged, incidents |")
    for name in MODELS:
        flags, calm = skab_flags(name, runs), judged(healthy, name)
        quiet = f"{(calm.readings['score'][WARMUP:] >= 1).mean():.1%}, {len(calm.firing())}"
        print("| {} | {:.3f} | {:.1%} | {:.1%} | {} |".format(name, *measures(flags, labels), quiet), flush=True)
        for half, part in (("tuning", slice(0, None, 2)), ("other", slice(1, None, 2))) if name == "auto" else ():
            print("|   its {} half | {:.3f} | {:.1%} | {:.1%} |".format(half, *measures(flags[part], labels[part])))
    print("| always alarm | {:.3f} | {:.0%} | {:.0%} |".format(*measures([each | True for each in labels], labels)))


def hydro_rows():
    """Every row standardised, their times, the faults, and which rows train."""
    readings, faults = datasets.hydro()
    rows, times = readings.value.reshape(-1, len(readings.ids)), readings.time[:: len(readings.ids)]
    early = np.append(faults, 2**62)[np.searchsorted(faults, times)] - times > 6 * HOUR
    return (rows - rows[early].mean(axis=0)) / rows[early].std(axis=0), times, faults, early


def hydro(seeds=10):
    rows, times, faults, early = hydro_rows()
    events, training = [Event(0, fault, fault) for fault in faults.tolist()], Training(*[rows[early]] * 3)

    def distances(flags):
        ttc, ctt = temporal_distances(events, times[flags], times)
        return ttc, ctt, ttc + ctt, abs(len(flags) - len(events))

    def cells(results):
        return " | ".join(f"{np.mean(each):,.0f} ({np.std(each):,.0f})" for each in zip(*results, strict=True))

    print(f"{early.sum():,} rows train, {len(rows):,} are judged.\n| detector | TTC | CTT | TD | detection count |")
    for name, published in PAPER.items():
        kind, ours, chance = MODELS[name], [], []
        for seed in range(seeds):
            flags = np.flatnonzero(kind(kind.fit(training, Tuning(), seed), 1.0).score(rows) >= 1)
            random = np.random.default_rng(seed)
            ours.append(distances(flags))
            chance += [distances(random.choice(len(rows), len(flags), replace=False)) for _ in range(20)]
        print(f"| {name} | {cells(ours)} |\n|   the paper | {' | '.join(f'{x:,.0f}' for x in published)} |")
        print(f"|   as many random flags | {cells(chance)} |", flush=True)


def naming_trials(detector, runs, seed=0):
    """For each inserted fault: whether the machine was calm, and whether its first and its worst row name its channel.

    Both are None if no row is flagged.
    """
    random, named = np.random.default_rng(seed), []
    for readings in runs:
        width = len(readings.ids)
        rows, times = readings.value.reshape(-1, width).copy(), readings.time[::width]
        faults, spread = [], rows[:WARMUP].std(axis=0)
        for start in range(WARMUP + 30, len(rows) - 20, 80):
            channel, kind = random.integers(width), random.integers(3)
            shape = [np.ones(20), np.linspace(0.2, 1.5, 20), random.standard_normal(20)][kind]
            rows[start : start + 20, channel] += (
                random.choice([-1, 1]) * random.uniform(4, 10) * spread[channel] * shape
            )
            faults.append((readings.ids[channel], times[start - 1], times[start + 19]))
        [block] = ContentStage(config_for(detector)).process(replace(readings, value=rows.ravel())).blocks
        columns = block.scored()["time"].tolist(), block.scored()["score"].tolist(), block.details
        flagged = [(when, score, x.channels[0]) for when, score, x in zip(*columns, strict=True) if x and x.channels]
        for channel, before, last in faults:
            during = [(score, name == channel) for when, score, name in flagged if before < when <= last]
            calm = all(when != before for when, *_ in flagged)
            named.append((calm, during[0][1], max(during)[1]) if during else (calm, None, None))
    return named


def healthy_runs(readings, length=720):
    step = length * len(readings.ids)
    return [readings[start : start + step] for start in range(0, len(readings) - step, step)]


def naming():
    pump = read_files([datasets.DATA / "skab" / "anomaly-free" / "anomaly-free.csv"], configure(None), print)
    sets = {"pump": healthy_runs(pump), "hydro": healthy_runs(datasets.hydro()[0])}
    print(
        "| detector | "
        + " | ".join(f"{name}: trials, flagged, worst row; from calm: trials, first row" for name in sets)
        + " |"
    )
    for name in MODELS:
        cells = []
        for runs in sets.values():
            named = [
                each
                for seed in range(2 if MODELS[name].slow_to_fit else 10)
                for each in naming_trials(name, runs, seed)
            ]
            worst = [each[2] for each in named if each[2] is not None]
            first = [each[1] for each in named if each[0] and each[1] is not None]
            cells.append(f"{len(named)} | {len(worst) / len(named):.1%} | {np.mean(worst):.1%}")
            cells.append(f"{len(first)} | {np.mean(first or np.nan):.1%}")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def speed():
    rows, _, _, early = hydro_rows()

    def timed(work):
        began = time.process_time()
        return work(), time.process_time() - began

    for kind, library in (
        (forests.ExtendedIsolationForest, lambda forest, part: forest.predict(part)),
        (forests.IsolationForest, lambda forest, part: -forest.score_samples(part)),
    ):
        forest, fitting = timed(lambda kind=kind: kind.grow(rows[early], forests.TREES, forests.SAMPLES, 0))
        arrays, flattening = timed(lambda kind=kind, forest=forest: kind.flatten(forest, forests.SAMPLES))
        size = sum(each.nbytes for each in arrays.values()) / 1e6
        print(f"{kind.name}: {fitting + flattening:.1f} s to fit and flatten, {size:.1f} MB")
        trees.anomaly_scores(arrays, rows[:1])
        for parts in [rows], np.split(rows[:100], 100):
            theirs, slow = timed(lambda f=forest, p=parts, run=library: np.concatenate([run(f, x) for x in p]))
            ours, quick = timed(lambda a=arrays, p=parts: np.concatenate([trees.anomaly_scores(a, x) for x in p]))
            print(
                f"  {len(parts[0]):,} at once: {1e6 * quick / len(ours):,.0f} µs a row against "
                f"{1e6 * slow / len(ours):,.0f}, {slow / quick:.1f} times; off by {np.abs(ours - theirs).max():.0e}"
            )


if __name__ == "__main__":
    for part in sys.argv[1:] or ["skab", "hydro", "naming", "speed"]:
        {"skab": skab, "hydro": hydro, "naming": naming, "speed": speed}[part]()
