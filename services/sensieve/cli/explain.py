"""`sensieve explain`: all that is known of one sensor, from files or from the workers' state in Redis."""

import difflib
import sys
from argparse import Namespace

from sensieve.cli.inputs import load_config, open_readings, with_progress
from sensieve.cli.output import WEEKDAYS, flag_rows, print_json, print_table, short_time, sketch
from sensieve.config import Config
from sensieve.core.errors import InputError
from sensieve.core.text import counted, format_number
from sensieve.core.times import SECOND, format_duration
from sensieve.diagnostics.explanation import Explanation, explain
from sensieve.diagnostics.stored_state import load_fleets, load_sensor
from sensieve.engines.in_process import InProcessEngine
from sensieve.store.connection import Connection


def run(args: Namespace) -> None:
    config = load_config(args)
    explanation = _from_files(args, config) if args.files else _from_redis(args.sensor, config)
    if args.json or not sys.stdout.isatty():
        print_json([explanation])
    else:
        _print(explanation)


def _from_files(args: Namespace, config: Config) -> Explanation:
    readings = open_readings(args, config)
    engine = InProcessEngine(config)
    for _ in engine.stream(with_progress(readings, "Judging")):
        pass
    if args.sensor not in engine.content.sensors.table.row_of:
        close = difflib.get_close_matches(args.sensor, set(readings.ids) - {args.sensor}, n=1)
        fix = f'did you mean "{close[0]}"?' if close else "check its name"
        raise InputError(f'"{args.sensor}" has no recent readings in these files', fix=fix)
    return explain(args.sensor, engine.content.sensors, engine.context.fleets)


def _from_redis(sensor_id: str, config: Config) -> Explanation:
    connection = Connection(config.settings)
    sensors = load_sensor(config, connection, sensor_id)
    if sensors is None:
        cause = f'"{sensor_id}" is not in Redis under the prefix "{config.settings.prefix}"'
        raise InputError(cause, fix="check its name, or give a file of readings")
    fleet = sensors.fleet_heard(sensors.table.row_of[sensor_id])
    return explain(sensor_id, sensors, load_fleets(config, connection, only=fleet))


def _print(sensor: Explanation) -> None:
    baseline = ", ".join(f"{name} {format_number(number, 0)}" for name, number in sensor.baseline.items())
    rows = [["readings", _readings(sensor)], ["baseline", f"{sensor.detector}: {baseline}"], *_week_rows(sensor)]
    if sensor.health is not None:
        rows.append(["health", f"{sensor.health:.2f}; 1 or more is unhealthy"])
    if sensor.left_out:
        rows.append(["left out", f"{', '.join(sensor.left_out)}: constant, 0 or 1, or often missing"])
    rows.append(["fleet", sensor.fleet])
    rows.append(
        ["profile", f"{sensor.profile}, with {counted(sensor.peers, 'peer')}" if sensor.profile else "none yet"]
    )
    rows.append(["nearest peers", ", ".join(sensor.nearest_peers) or "none"])
    rows += [["open incident", reason] for reason in sensor.open_incidents]
    print_table(["sensor", sensor.sensor_id], rows)

    print()
    if sensor.flags:
        print_table(["latest flags (UTC)", "verdict", "why"], flag_rows(sensor.flags))
    else:
        print("No reading has been flagged.")


def _readings(sensor: Explanation) -> str:
    cadence = format_duration(round(sensor.cadence_seconds * SECOND))
    text = f"{sensor.readings:,}, about every {cadence}, until {short_time(sensor.last_reading_at)} UTC"
    if sensor.warming_up:
        text += "; still warming up"
    if sensor.cumulative:
        text += "; cumulative, judged per hour"
    return text


def _week_rows(sensor: Explanation) -> list[list[str]]:
    """Sketch the usual week, with the hours that have not been seen at its lowest level."""
    known = [value for value in sensor.week if value is not None]
    if not known:
        return []
    low = min(known)
    high = max(known)
    levels = [0.0 if value is None else (value - low) / (high - low or 1) for value in sensor.week]
    span = f"from {format_number(low, 0)} to {format_number(high, 0)}"
    return [["usual week", f"{sketch(levels)}  {span}"], ["", WEEKDAYS]]
