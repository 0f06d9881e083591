"""The forecasting models: python benchmarks/forecasts.py [wind|renewables|turbine|optimisers]..."""

import sys
import tempfile
from zoneinfo import ZoneInfo

import numpy as np
from scipy.optimize import differential_evolution

import datasets
from sensieve.api.configuring import configure
from sensieve.config import Config
from sensieve.config.settings import Rule
from sensieve.core.times import from_rfc3339
from sensieve.evaluation.events import Detection
from sensieve.evaluation.forecast_errors import Errors
from sensieve.evaluation.forecasts import Series, forecaster
from sensieve.forecasting import transitions
from sensieve.formats.files.options import ReadOptions
from sensieve.formats.files.readings import Listener, open_files, read_files

WIND = {"mast": ("mast_1min.csv", "wind_speed_ms"), "turbine": ("turbine_10min.csv.gz", "Wind Speed (m/s)")}
POWER, THEORETICAL = "LV ActivePower (kW)", "Theoretical_Power_Curve (KWh)"
KERNELS = ("linear", "polynomial", "rbf", "wavelet", "combined")
RENEWABLES = ("overall", "hydro", "wind", "solar", "other")
MICHALEWICZ_MINIMA = {20: -19.637, 30: -29.631, 50: -49.625}
GOOD_WIND, CALM, STOP_READINGS = 6, 3, 3


def series(path, name):
    readings = read_files([datasets.DATA / path], Config(), lambda _: None)
    own = (readings.sensor == readings.ids.index(name)) & np.isfinite(readings.value)
    return Series(name, readings.time[own], readings.value[own], np.full(own.sum(), np.nan), ZoneInfo("UTC"))


def one_step(given, train, **rule):
    """The errors, and whether each interval held."""
    forecast = forecaster(given, Rule(**rule), Config()).one_step(train).not_below(0.0)
    held = (forecast.lower <= forecast.actual) & (forecast.actual <= forecast.upper)
    return Errors.of(forecast.actual, forecast.expected), held


def persistence(given, train):
    return Errors.of(given.values[train:], given.values[train - 1 : -1])


def wind():
    def cells(errors):
        return f"{errors.mape_of_mean:.2f} | {errors.mse:.4f} | {errors.mpe:.0f}"

    sets = [series(f"wind/{file}", name) for file, name in WIND.values()]
    sets = [(each, int(0.7 * len(each.values))) for each in sets]
    print("| kernel | trends | " + " | ".join(f"{name}: MAPE | MSE | MPE | held" for name in WIND) + " |")
    print("| persistence | | " + " | ".join(f"{cells(persistence(*each))} |" for each in sets) + " |")
    for kernel in KERNELS:
        for trends in False, True:
            results = [one_step(*each, detector="svr", kernel=kernel, trends=trends) for each in sets]
            row = " | ".join(f"{cells(errors)} | {held.mean():.1%}" for errors, held in results)
            print(f"| `{kernel}` | {'yes' if trends else 'no'} | {row} |", flush=True)


def renewables(train=10):
    sets = [series("renewables/china_mtoe.csv", name) for name in RENEWABLES]

    def show(name, errors, held=""):
        print(f"| {name} | {' | '.join(f'{x:.1f}' for x in errors)} | {np.mean(errors):.1f} | {held} |")

    print(f"| model | {' | '.join(RENEWABLES)} | mean | intervals held |")
    for optimiser in "msta", "sta", "gradient":
        errors, held = zip(*(one_step(each, train, detector="gpr", optimiser=optimiser) for each in sets), strict=True)
        show(f"`gpr`, `{optimiser}`", [each.mape for each in errors], f"{np.sum(held)} of {np.size(held)}")
    errors, held = [], []
    for each in sets:
        past, actual = (
            Series(each.name, *(x[:train] for x in (each.times, each.values, each.covariate)), each.zone),
            each.values[train:],
        )
        forecast = forecaster(past, Rule(detector="gpr"), Config()).ahead(len(actual))
        errors.append(Errors.of(actual, forecast.expected).mape)
        held += ((forecast.lower <= actual) & (actual <= forecast.upper)).tolist()
    show("`gpr`, all three years from 2015", errors, f"{sum(held)} of {len(held)}")
    growth = [(each.values[train:], each.values[train - 1 : -1] ** 2 / each.values[train - 2 : -2]) for each in sets]
    show("last year's growth again", [Errors.of(*pair).mape for pair in growth])
    show("persistence", [persistence(each, train).mape for each in sets])


def makers_curve():
    """In steps of 0.5 m/s, from the log's own column."""
    speeds, theory = (series(f"wind/{WIND['turbine'][0]}", name) for name in (WIND["turbine"][1], THEORETICAL))
    known, steps = speeds.values[np.isin(speeds.times, theory.times)], np.arange(0, 25.1, 0.5)
    return steps, np.interp(steps, np.sort(known), theory.values[np.argsort(known)])


def stops(curve=None):
    """How `power-curve` does on the turbine's year. A stop is STOP_READINGS in a row with no power in good wind."""
    file, name = WIND["turbine"]
    config = configure(
        {"sensors": [{"detector": "power-curve", "covariates": [name], "curve": curve, "silent_after": "never"}]}
    )
    readings = open_files(
        [datasets.DATA / "wind" / file], config, ReadOptions(value_column=[POWER, name]), Listener(lambda _: None)
    ).whole()
    found = Detection.of(readings, config)
    rows, speed = found.readings, found.readings["covariate"]
    flagged, stopped = rows["score"] >= 1, (rows["value"] <= 0) & (speed >= GOOD_WIND)
    edges = np.flatnonzero(np.diff(np.r_[False, stopped, False])).reshape(-1, 2)
    runs = [flagged[start:stop].any() for start, stop in edges if stop - start >= STOP_READINGS]
    raised = np.searchsorted(
        rows["time"], [from_rfc3339(alert.raised_at) for alert in found.alerts if alert.status == "firing"]
    )
    theory = np.interp(speed, *makers_curve())
    return {
        "stops": len(runs),
        "found": sum(runs),
        "stopped readings flagged": flagged[stopped].mean(),
        "calm readings": (speed < CALM).sum(),
        "flagged in calms": flagged[speed < CALM].sum(),
        "alerts": len(raised),
        "raised with no power": (rows["value"][raised] <= 0).sum(),
        "raised at over 80% of the maker's curve": (rows["value"][raised] > 0.8 * theory[raised]).sum(),
    }


def turbine():
    with tempfile.NamedTemporaryFile(suffix=".csv") as table:
        np.savetxt(table.name, np.c_[makers_curve()], "%.1f", ",", header="speed,power", comments="")
        for name, curve in ("learned", None), ("the maker's", table.name):
            print(name, {key: round(float(value), 3) for key, value in stops(curve).items()})


def rosenbrock(points):
    return (100 * (points[:, 1:] - points[:, :-1] ** 2) ** 2 + (points[:, :-1] - 1) ** 2).sum(axis=1)


def michalewicz(points):
    fourth = np.sin(np.arange(1, points.shape[1] + 1) / np.pi * points**2) ** 2
    fourth *= fourth
    eighth = fourth * fourth
    return -(np.sin(points) * eighth * eighth * fourth).sum(axis=1)


def minimum(method, function, size, seed, evaluations=None):
    evaluations, box = evaluations or transitions.budget(size), (np.zeros(size), np.full(size, np.pi))
    if method != "de":
        return getattr(transitions.Search(function, *box, seed), method)(evaluations).value
    settings = {"tol": 0, "polish": False, "vectorized": True, "updating": "deferred", "rng": seed}
    return differential_evolution(
        lambda x: function(x.T), np.transpose(box), maxiter=evaluations // (15 * size) - 1, **settings
    ).fun


def optimisers(seeds=3):
    print("| function | dimensions | evaluations | modified | plain | differential evolution |")
    for function, form in (rosenbrock, ".1e"), (michalewicz, ".3f"):
        for size in MICHALEWICZ_MINIMA:
            found = [
                [minimum(method, function, size, seed) for seed in range(seeds)]
                for method in ("modified", "plain", "de")
            ]
            cells = " | ".join(f"{np.mean(each):{form}} ({max(each):{form}})" for each in found)
            print(f"| {function.__name__.title()} | {size} | {transitions.budget(size):,} | {cells} |", flush=True)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["wind", "renewables", "turbine", "optimisers"]:
        {"wind": wind, "renewables": renewables, "turbine": turbine, "optimisers": optimisers}[part]()
