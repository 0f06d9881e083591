"""`sensieve forecast`: forecast one sensor of a file, and compare that with persistence (repeating the last value)."""

import difflib
import math
import sys
from argparse import Namespace
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import NamedTuple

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
from sensieve.evaluation.forecasts import Forecaster, forecaster, model_names
from sensieve.evaluation.series import Forecast, Series
from sensieve.forecasting.power_curve import Curve
from sensieve.formats.side_tables.curve_table import read_curve_table
from sensieve.protocol.records import Batch
from sensieve.report.forecast import forecast_page
from sensieve.report.page import Table

TRAINED_SHARE = 0.7  # of the readings, if there is no --train
MODEL_OPTIONS = ("kernel", "trends", "optimiser", "refit")  # each overrides the rule's key of the same name
NAMES_SHOWN = 8  # in a message that lists the file's sensors


class _Forecasts(NamedTuple):
    """What the command shows. At least one of `past` and `future` is there."""

    history: Array  # the actual value at each time of the series
    past: Forecast | None  # one step ahead, for each reading after the training rows
    future: Forecast | None  # past the end, with --horizon


def run(args: Namespace) -> None:
    """Print the forecasts as CSV, and say what the model learned and how large its errors are."""
    config = load_config(args)
    _check_model(args.model)
    check_targets(args)
    makers_table = read_curve_table(args.power_curve) if args.power_curve else None
    readings = open_readings(args, config).whole()

    # Choose the sensor and the model.
    sensor_id = _find_sensor(readings, args.sensor, "--sensor")
    rule = _rule_for(sensor_id, args, config)
    series = _series_of(readings, sensor_id, rule, config)
    model = forecaster(series, rule, config)
    train = _training_rows(args, series, model.fewest_rows)

    # Find the power curve, if wind is to be turned into power.
    curve = Curve.from_table(*makers_table) if makers_table else None
    power = None
    if args.power:
        power = _values_at(series.times, readings, _find_sensor(readings, args.power, "--power"), config)
        if curve is None:
            curve = _fit_curve(series.values[:train], power[:train], args.power)

    # Forecast.
    forecasts = _forecast(model, train, args.horizon)
    notes = [_describe_model(args.model, model, train)]
    if curve:
        forecasts = _as_power(forecasts, curve, power, train)
        notes.append(_describe_curve(curve, fitted=not makers_table, measured=power is not None))
    errors = None
    if forecasts.past:
        errors = _errors_table(args.model, forecasts.past, previous=forecasts.history[train - 1 : -1])

    # Write and print.
    if args.report:
        plotted = replace(series, name=args.power or sensor_id, values=forecasts.history)
        parts = [part for part in (forecasts.past, forecasts.future) if part]
        title = f"{plotted.name} in {title_of(args.files)}"
        write_report(args.report, forecast_page(title, " ".join(notes), plotted, parts, errors))
    printed = forecasts.future or forecasts.past
    assert printed
    try:
        _print_csv(printed)
    finally:  # even if the reader stops early
        for line in notes + _error_lines(errors):
            say(line)


def _check_model(name: str) -> None:
    if name in model_names():
        return
    fix = "give --power or --power-curve" if name == "power-curve" else f"choose from {', '.join(model_names())}"
    raise InputError(f'"{name}" is not a model to forecast with', fix=fix)


def _find_sensor(readings: Batch, given: str | None, option: str) -> str:
    """Return the id that an option names, exactly or else in any letter case. With no name, it is the only sensor."""
    ids = readings.ids
    found = ids if given is None else [sensor_id for sensor_id in ids if sensor_id == given]
    if given is not None and not found:
        found = [sensor_id for sensor_id in ids if sensor_id.lower() == given.lower()]
    if len(found) == 1:
        return found[0]

    close = difflib.get_close_matches(given or "", ids, n=1)
    if close:
        raise InputError(f'{option}: there is no sensor "{given}"', fix=f'did you mean "{close[0]}"?')
    listed = ", ".join(f'"{sensor_id}"' for sensor_id in ids[:NAMES_SHOWN])
    if len(ids) > NAMES_SHOWN:
        listed += " and more"
    raise InputError(f"set {option} to one of {listed}")


def _rule_for(sensor_id: str, args: Namespace, config: Config) -> Rule:
    """Return the sensor's rule, with the model and the options that the command gives."""
    given = {key: getattr(args, key) for key in MODEL_OPTIONS if getattr(args, key) is not None}
    configured = config.rules[config.rule_index(sensor_id)]
    rule = msgspec.structs.replace(configured, detector=args.model, **given)
    unused = given.keys() - set(detectors.build(rule).options)
    if unused:
        raise InputError(
            f"--{min(unused)} means nothing to {args.model}",
            fix="leave it out, or choose another --model",
        )
    return rule


def _series_of(readings: Batch, sensor_id: str, rule: Rule, config: Config) -> Series:
    """Return a sensor's readings that have a value, keeping the first of any that share a time."""
    usable = _usable_rows(readings, sensor_id, config)
    _, first_at_each_time = np.unique(readings.time[usable], return_index=True)
    rows = usable[first_at_each_time]
    sent = int(np.count_nonzero(readings.sensor == readings.ids.index(sensor_id)))
    if sent > len(rows):
        say(f"warning: left out {counted(sent - len(rows), 'reading')} with no value or a repeated time")

    covariate = _covariate(readings, sensor_id, rows, rule, config)
    first_context = readings.context_at(rows[0]) if len(rows) else None
    zone = config.zone_of(config.attributes(sensor_id, first_context))
    return Series(sensor_id, readings.time[rows], readings.value[rows], covariate, zone)


def _covariate(readings: Batch, sensor_id: str, rows: Array, rule: Rule, config: Config) -> Array:
    """Return the model's covariate at these rows, or NaN. It is another sensor, or else a key of their context."""
    usual_key = detectors.build(rule).covariate
    if not usual_key:
        return np.full(len(rows), np.nan)
    key = usual_key if rule.covariates is None else next(iter(rule.covariates), "")

    others = [other for other in readings.ids if other != sensor_id]
    matching = next((other for other in others if fnmatchcase(other.lower(), key.lower())), None)
    if matching:
        covariate = _values_at(readings.time[rows], readings, matching, config)
    else:
        covariate = np.array([_number_in_context(readings, row, key) for row in rows.tolist()], float)

    if np.isfinite(covariate).any():
        say(f'With "{matching or key}".')
    else:
        say(f'There is no "{key}", so it goes without.')
    return covariate


def _number_in_context(readings: Batch, row: int, key: str) -> float:
    context = readings.context_at(row) or {}
    value = context.get(key)
    return value if isinstance(value, int | float) else math.nan


def _usable_rows(readings: Batch, sensor_id: str, config: Config) -> Array:
    """Return the rows of a sensor's readings whose values are not missing."""
    is_own = readings.sensor == readings.ids.index(sensor_id)
    has_value = np.abs(config.without_sentinels(readings)) <= LARGEST_VALUE
    return np.flatnonzero(is_own & has_value)


def _values_at(times: Array, readings: Batch, sensor_id: str, config: Config) -> Array:
    """Return a sensor's values at exactly these times, with NaN where it has none."""
    rows = _usable_rows(readings, sensor_id, config)
    _, in_times, in_rows = np.intersect1d(times, readings.time[rows], return_indices=True)
    values = np.full(len(times), np.nan)
    values[in_times] = readings.value[rows[in_rows]]
    return values


def _training_rows(args: Namespace, series: Series, fewest: int) -> int:
    """Return how many readings the model learns from before its first forecast. It needs at least `fewest`."""
    count = len(series.values)
    most = count if args.horizon else count - 1  # with no horizon, one must be left to forecast
    or_try_gpr = "" if args.model == "gpr" else ", or try --model gpr, which is for short series"
    if most < fewest:
        cause = f'"{series.name}" has {counted(count, "reading")}, and {args.model} needs {fewest} to learn from'
        if not args.horizon:
            cause += " and one to forecast"
        raise InputError(cause, fix=f"give more{or_try_gpr}")

    train: int = max(int(TRAINED_SHARE * count), fewest) if args.train is None else args.train
    if train < fewest:
        raise InputError(f"{args.model} needs {fewest} readings to learn from", fix=f"raise --train{or_try_gpr}")
    if train > most:
        fix = "lower --train"
        if train == count:
            fix += ", or give --horizon to forecast past the end"
        raise InputError(f'"{series.name}" has only {counted(count, "reading")}', fix=fix)
    return train


def _fit_curve(wind: Array, power: Array, power_name: str) -> Curve:
    curve = Curve.fitted(wind, power)
    if curve is None:
        raise InputError(
            f'"{power_name}" has too little power in the first {len(wind):,} rows for a curve',
            fix="give --power-curve",
        )
    return curve


def _forecast(model: Forecaster, train: int, horizon: int | None) -> _Forecasts:
    """Run the model. A series gets no negative forecast until it has had a negative value."""
    values = model.series.values
    never_negative = np.minimum.accumulate(values) >= 0
    floor_after = np.where(never_negative, 0.0, -math.inf)  # for the forecast that follows each reading
    past = None
    future = None
    if train < len(values):
        past = model.one_step(train).not_below(floor_after[train - 1 : -1])
    if horizon:
        future = model.ahead(horizon).not_below(floor_after[-1])
    return _Forecasts(values, past, future)


def _as_power(wind: _Forecasts, curve: Curve, measured: Array | None, train: int) -> _Forecasts:
    """Turn forecasts of wind into power. The actual power is `measured`, or else the curve's at the actual wind."""
    history = curve.power(wind.history) if measured is None else measured
    past = None
    future = None
    if wind.past:
        past = wind.past.as_power(curve, None if measured is None else measured[train:])
    if wind.future:
        still_unknown = wind.future.actual
        future = wind.future.as_power(curve, None if measured is None else still_unknown)
    return _Forecasts(history, past, future)


def _describe_model(name: str, model: Forecaster, train: int) -> str:
    text = f'{name} learned "{model.series.name}" from {counted(train, "reading")}'
    if model.chosen:
        text += f": {model.chosen}"
    return f"{text}."


def _describe_curve(curve: Curve, *, fitted: bool, measured: bool) -> str:
    whose = "Fitted" if fitted else "The maker's"
    cut_out = "cut-out assumed" if fitted else "cut-out"
    text = (
        f"{whose} power curve: cut-in at {format_number(curve.cut_in, 0)}, "
        f"rated from {format_number(curve.rated_speed, 0)}, "
        f"{cut_out} at {format_number(curve.cut_out, 0)}; "
        f"up to {format_number(curve.rated_power, 0)}."
    )
    if not measured:
        text += " Actual power is the curve's, at the actual wind."
    return text


def _print_csv(forecast: Forecast) -> None:
    print("timestamp,actual,forecast,lower,upper")
    numbers = np.column_stack([forecast.actual, forecast.expected, forecast.lower, forecast.upper])
    for time, row in zip(forecast.times.tolist(), numbers.tolist(), strict=True):
        cells = ["" if math.isnan(number) else f"{number:.15g}" for number in row]
        print(rfc3339(time), *cells, sep=",")
    sys.stdout.flush()


def _errors_table(model_name: str, past: Forecast, previous: Array) -> Table:
    """Return the errors of the model and of persistence, which forecasts each reading to be the `previous` one."""
    known = np.isfinite(past.actual) & np.isfinite(previous)
    actual = past.actual[known]
    rows = [
        _errors_row(model_name, Errors.of(actual, past.expected[known])),
        _errors_row("persistence", Errors.of(actual, previous[known])),
    ]
    is_inside = (past.lower[known] <= actual) & (actual <= past.upper[known])
    inside = int(np.count_nonzero(is_inside))
    title = f"One step ahead, its 95% interval held {inside:,} of {counted(len(actual), 'reading')}."
    return Table(title, ["", "MAPE", "of the mean", "MSE", "MPE"], rows)


def _errors_row(name: str, errors: Errors) -> list[str]:
    return [name, _percent(errors.mape), _percent(errors.mape_of_mean), f"{errors.mse:.4g}", _percent(errors.mpe)]


def _percent(number: float) -> str:
    return "-" if math.isnan(number) else f"{number:.2f}%"


def _error_lines(errors: Table | None) -> list[str]:
    """Return the table of errors as lines of text, with its columns aligned."""
    if errors is None:
        return ["No reading is left to compare it with persistence."]
    lines = [errors.title]
    for name, *cells in [errors.headers, *errors.rows]:
        aligned = "".join(f"{cell:>13}" for cell in cells)
        lines.append(f"{name:16}{aligned}")
    return lines
