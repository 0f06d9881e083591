"""The Numenta Anomaly Benchmark, standard profile, on the alerts that are raised."""

import numpy as np

import datasets
from sensieve.config import Config
from sensieve.config.settings import Settings
from sensieve.evaluation import nab
from sensieve.evaluation.events import Detection


def alerts_of(detector, sensitivity=1.0):
    def detect(readings):
        firing = Detection.of(readings, Config(Settings(sensitivity=sensitivity), detector=detector)).firing()
        return [(int(np.searchsorted(readings.time, time)), alert.score) for _, time, alert in firing]

    return detect


def measure(detect):
    return [nab.Series(len(readings), windows, detect(readings)) for _, readings, windows in datasets.nab()]


def best(series):
    return max(nab.scores(series), key=lambda score: score.score)


def main():
    import rivals  # River is needed only here

    runs = {"`auto`": alerts_of("auto"), "`gaussian`": alerts_of("gaussian"), **rivals.NAB}
    print("| detector | best threshold | tuning half | other half | every alert | windows caught | false alerts |")
    print("| --- " * 7 + "|")
    for name, detect in runs.items():
        series = measure(detect)
        halves = " | ".join(f"{best(series[start::2]).score:.1f}" for start in (0, 1))
        shipped = nab.scores(series)[-1]
        counted = "- | - | -" if name in rivals.NAB else f"{shipped.score:.1f} | {shipped.caught} | {shipped.false}"
        print(f"| {name} | **{best(series).score:.1f}** | {halves} | {counted} |", flush=True)

    print("\n| `sensitivity` | windows caught | readings per false alert |\n| --- | --- | --- |")
    for sensitivity in 0.5, 0.75, 1.0, 1.25, 1.5:
        shipped = nab.scores(series := measure(alerts_of("auto", sensitivity)))[-1]
        print(f"| {sensitivity:g} | {shipped.caught} | {round(sum(s.rows for s in series) / shipped.false, -1):,.0f} |")


if __name__ == "__main__":
    main()
