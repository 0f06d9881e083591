import difflib
import math
import sys
from argparse import Namespace
from dataclasses import replace
from fnmatch import fnmatchcase

import msgspec
import numpy as np

from sensieve import detectors
from sensieve.cli.inputs import load_config, open_readings, say
from sensieve.cli.targets import check_targets, title_of, write_report
from sensieve.config import Config
from sensieve.config.settings import Rule
from sensieve.core.arrays import Array
from sensieve.core.errors import InputError
from sensieve.core.limits import LARGEST_VALUE
from sensieve.core.text import counted, format_number
from sensieve.core.times import rfc3339
from sensieve.evaluation.forecast_errors import Errors
from sensieve.evaluation.forecasts import Forecast, Series, forecaster, model_names
from sensieve.forecasting.power_curve import Curve
from sensieve.formats.side_tables.curve_table import read_curve_table
from sensieve.protocol.records import Batch
from sensieve.report.forecast import forecast_page
from sensieve.report.page import Table

TRAINED_SHARE = 0.7
OWN_OPTIONS = ("kernel", "trends", "optimiser", "refit")
NAMES_SHOWN = 8


def run(args: Namespace) -> None:
    config = load_config(args)
    if args.model not in model_names():
        cure = (
            "give --power or --power-curve"
            if args.model == "power-curve"
            else f"choose from {', '.join(model_names())}"
        )
        raise InputError(f'"{args.model}" is not a model to forecast with; {cure}')
    check_targets(args)
    table = read_curve_table(args.power_curve) if args.power_curve else None
    readings = open_readings(args, config).whole()
    name = _named(readings, args.sensor, "--sensor")
    rule = _rule(args, config, name)
    series = _series(readings, name, args, rule, config)
    model = forecaster(series, rule, config)
    count = len(series.values)
    train = _training_rows(args, name, count, model.fewest_rows)
    curve = Curve.from_table(*table) if table else None
    power = _beside(readings, _named(readings, args.power, "--power"), series.times, config) if args.power else None
    if power is not None and not (curve := curve or Curve.fitted(series.values[:train], power[:train])):
        raise InputError(
            f'"{args.power}" has too little power in the first {train:,} rows for a curve; give --power-curve'
        )

    floors = np.where(np.minimum.accumulate(series.values) >= 0, 0.0, -math.inf)
    past = model.one_step(train).not_below(floors[train - 1 : -1]) if train < count else None
    future = model.ahead(args.horizon).not_below(floors[-1]) if args.horizon else None
    said = [
        f'{args.model} learned "{name}" from {counted(train, "reading")}{f": {model.chosen}" * bool(model.chosen)}.'
    ]
    history = series.values
    if curve:
        said.append(_describe(curve, fitted=not table, measured=power is not None))
        history = curve.power(history) if power is None else power
        past = past and past.as_power(curve, None if power is None else power[train:])
        future = future and future.as_power(curve, None if power is None else future.actual)
    errors = _errors(args.model, past, history[train - 1 : -1]) if past else None
    if args.report:
        shown = replace(series, name=args.power or name, values=history)
        parts = [each for each in (past, future) if each]
        write_report(
            args.report, forecast_page(f"{shown.name} in {title_of(args.files)}", " ".join(said), shown, parts, errors)
        )
    try:
        _print(future or past)
    finally:  # even if the reader stops early
        for line in said + (_as_lines(errors) if errors else ["No reading is left to compare it with persistence."]):
            say(line)


def _named(readings: Batch, given: str | None, option: str) -> str:
    """A name that is not exact may be in any letter case."""
    ids = readings.ids
    found = [each for each in ids if given in (None, each)] or [
        each for each in ids if each.lower() == str(given).lower()
    ]
    if len(found) == 1:
        return found[0]
    if close := difflib.get_close_matches(given or "", ids, n=1):
        raise InputError(f'{option}: there is no sensor "{given}"; did you mean "{close[0]}"?')
    listed = ", ".join(f'"{each}"' for each in ids[:NAMES_SHOWN]) + " and more" * (len(ids) > NAMES_SHOWN)
    raise InputError(f"set {option} to one of {listed}")


def _rule(args: Namespace, config: Config, name: str) -> Rule:
    given = {key: value for key in OWN_OPTIONS if (value := getattr(args, key)) is not None}
    rule = msgspec.structs.replace(config.rules[config.rule_index(name)], detector=args.model, **given)
    if unused := sorted(given.keys() - set(detectors.build(rule).options)):
        raise InputError(f"--{unused[0]} means nothing to {args.model}; leave it out, or choose another --model")
    return rule


def _series(readings: Batch, name: str, args: Namespace, rule: Rule, config: Config) -> Series:
    values = config.without_sentinels(readings)
    own = np.flatnonzero((readings.sensor == readings.ids.index(name)) & (np.abs(values) <= LARGEST_VALUE))
    rows = own[np.unique(readings.time[own], return_index=True)[1]]
    if left_out := int(np.count_nonzero(readings.sensor == readings.ids.index(name))) - len(rows):
        say(f"warning: left out {counted(left_out, 'reading')} with no value or a repeated time")
    times = readings.time[rows]
    covariate = np.full(len(rows), np.nan)
    if usual := detectors.build(rule).covariate:
        key = usual if rule.covariates is None else next(iter(rule.covariates), "")
        found = ((readings.context_at(row) or {}).get(key) for row in rows.tolist())
        covariate = np.array([x if isinstance(x, int | float) else np.nan for x in found], float)
        if stream := next(
            (each for each in readings.ids if fnmatchcase(each.lower(), key.lower()) and each != name), None
        ):
            covariate = _beside(readings, stream, times, config)
        say(f'With "{stream or key}".' if np.isfinite(covariate).any() else f'There is no "{key}", so it goes without.')
    zone = config.zone_of(config.attributes(name, readings.context_at(rows[0]) if len(rows) else None))
    return Series(name, times, values[rows], covariate, zone)


def _beside(readings: Batch, name: str, times: Array, config: Config) -> Array:
    """Another sensor's values at just these times, or NaN."""
    values = config.without_sentinels(readings)
    found = np.full(len(times), np.nan)
    own = np.flatnonzero((readings.sensor == readings.ids.index(name)) & (np.abs(values) <= LARGEST_VALUE))
    _, ours, theirs = np.intersect1d(times, readings.time[own], return_indices=True)
    found[ours] = values[own[theirs]]
    return found


def _training_rows(args: Namespace, name: str, count: int, fewest: int) -> int:
    shorter = "" if args.model == "gpr" else ", or try --model gpr, which is for short series"
    if count < fewest + (not args.horizon):
        raise InputError(
            f'"{name}" has {counted(count, "reading")}, and {args.model} needs {fewest} to learn from'
            f"{' and one to forecast' * (not args.horizon)}; give more{shorter}"
        )
    train: int = max(int(TRAINED_SHARE * count), fewest) if args.train is None else args.train
    if train < fewest:
        raise InputError(f"{args.model} needs {fewest} readings to learn from; raise --train{shorter}")
    if train > count - (not args.horizon):
        cure = "lower --train" + ", or give --horizon to forecast past the end" * (train == count)
        raise InputError(f'"{name}" has only {counted(count, "reading")}; {cure}')
    return train


def _describe(curve: Curve, *, fitted: bool, measured: bool) -> str:
    speeds = (format_number(each, 0) for each in (curve.cut_in, curve.rated_speed, curve.cut_out, curve.rated_power))
    text = "{} power curve: cut-in at {}, rated from {}, cut-out {}at {}; up to {}."
    cut_in, rated, cut_out, top = speeds
    text = text.format("Fitted" if fitted else "The maker's", cut_in, rated, "assumed " * fitted, cut_out, top)
    return text if measured else f"{text} Actual power is the curve's, at the actual wind."


def _print(forecast: Forecast | None) -> None:
    assert forecast
    print("timestamp,actual,forecast,lower,upper")
    columns = forecast.times, forecast.actual, forecast.expected, forecast.lower, forecast.upper
    for time, *numbers in zip(*(column.tolist() for column in columns), strict=True):
        print(rfc3339(time), *("" if math.isnan(x) else f"{x:.15g}" for x in numbers), sep=",")
    sys.stdout.flush()


def _errors(model: str, past: Forecast, previous: Array) -> Table:
    known = np.isfinite(past.actual) & np.isfinite(previous)
    rows = []
    actual = past.actual[known]
    held = int(np.count_nonzero((past.lower[known] <= actual) & (actual <= past.upper[known])))
    for name, expected in (model, past.expected), ("persistence", previous):
        errors = Errors.of(actual, expected[known])
        shares = ["-" if math.isnan(x) else f"{x:.2f}%" for x in (errors.mape, errors.mape_of_mean, errors.mpe)]
        rows.append([name, *shares[:2], f"{errors.mse:.4g}", shares[2]])
    title = f"One step ahead, its 95% interval held {held:,} of {counted(len(actual), 'reading')}."
    return Table(title, ["", "MAPE", "of the mean", "MSE", "MPE"], rows)


def _as_lines(table: Table) -> list[str]:
    return [
        table.title,
        *(f"{name:16}{''.join(f'{cell:>13}' for cell in cells)}" for name, *cells in (table.headers, *table.rows)),
    ]
