import difflib
import sys
from argparse import Namespace

from sensieve.cli.inputs import load_config, open_readings, with_progress
from sensieve.cli.output import WEEKDAYS, flag_rows, print_json, print_table, short_time, sketch
from sensieve.core.errors import InputError
from sensieve.core.text import counted, format_number
from sensieve.core.times import SECOND, format_duration
from sensieve.diagnostics.explanation import Explanation, explain
from sensieve.diagnostics.stored_state import load_fleets, load_sensor
from sensieve.engines.in_process import InProcessEngine


def run(args: Namespace) -> None:
    config = load_config(args)
    if args.files:
        readings = open_readings(args, config)
        pipeline = InProcessEngine(config)
        for _ in pipeline.stream(with_progress(readings, "Judging")):
            pass
        if args.sensor not in pipeline.content.sensors.table.row_of:
            close = difflib.get_close_matches(args.sensor, set(readings.ids) - {args.sensor}, n=1)
            cure = f'did you mean "{close[0]}"?' if close else "check its name"
            raise InputError(f'"{args.sensor}" has no recent readings in these files; {cure}')
        explanation = explain(args.sensor, pipeline.content.sensors, pipeline.context.fleets)
    elif sensors := load_sensor(config, args.sensor):
        explanation = explain(args.sensor, sensors, load_fleets(config))
    else:
        raise InputError(
            f'"{args.sensor}" is not in Redis under the prefix "{config.settings.prefix}"; '
            "check its name, or give a file of readings"
        )
    if args.json or not sys.stdout.isatty():
        print_json([explanation])
    else:
        _print(explanation)


def _print(sensor: Explanation) -> None:
    cadence = format_duration(round(sensor.cadence_seconds * SECOND))
    state = ("; still warming up" if sensor.warming_up else "") + (
        "; cumulative, judged per hour" if sensor.cumulative else ""
    )
    rows = [
        [
            "readings",
            f"{sensor.readings:,}, about every {cadence}, until {short_time(sensor.last_reading_at)} UTC{state}",
        ],
        [
            "baseline",
            f"{sensor.detector}: " + ", ".join(f"{key} {format_number(x, 0)}" for key, x in sensor.baseline.items()),
        ],
    ]
    if known := [value for value in sensor.week if value is not None]:
        low = min(known)
        high = max(known)
        levels = [((low if value is None else value) - low) / (high - low or 1) for value in sensor.week]
        rows += [
            ["usual week", f"{sketch(levels)}  from {format_number(low, 0)} to {format_number(high, 0)}"],
            ["", WEEKDAYS],
        ]
    if sensor.health is not None:
        rows += [["health", f"{sensor.health:.2f}; 1 or more is unhealthy"]]
    if sensor.left_out:
        rows += [["left out", f"{', '.join(sensor.left_out)}: constant, 0 or 1, or often missing"]]
    profile = f"{sensor.profile}, with {counted(sensor.peers, 'peer')}" if sensor.profile else "none yet"
    rows += [
        ["fleet", sensor.fleet],
        ["profile", profile],
        ["nearest peers", ", ".join(sensor.nearest_peers) or "none"],
    ]
    rows += [["open incident", reason] for reason in sensor.open_incidents]
    print_table(["sensor", sensor.sensor_id], rows)
    print()
    if sensor.flags:
        print_table(["latest flags (UTC)", "verdict", "why"], flag_rows(sensor.flags))
    else:
        print("No reading has been flagged.")
