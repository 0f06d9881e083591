"""Every command and its options. This module must not import numpy or polars, so that --help is quick."""

from argparse import SUPPRESS, ArgumentParser, ArgumentTypeError, BooleanOptionalAction
from importlib.metadata import version
from pathlib import Path
from typing import Any

from sensieve.formats.files.options import DATE_ORDERS

MOST_STEPS = 100_000  # of --horizon and --refit
HIGHEST_PORT = 65535

Commands = Any  # what `add_subparsers` returns; argparse has no public name for it


def build_parser() -> ArgumentParser:
    """Return the parser. Its result has `module`, which names the module of `sensieve.cli` that runs the command."""
    parser = ArgumentParser(
        prog="sensieve",
        description="Streaming anomaly detection for sensor fleets.",
        epilog="Servers are set by SENSIEVE_KAFKA (host:port), SENSIEVE_REDIS (a URL) and SENSIEVE_PREFIX.",
    )
    parser.add_argument("--version", action="version", version=f"sensieve {version('sensieve')}")

    # In the order in which --help lists them.
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    _add_demo(commands)
    _add_detect(commands)
    _add_evaluate(commands)
    _add_forecast(commands)
    _add_worker(commands, "content", "run a content worker: score readings from Kafka")
    _add_worker(commands, "context", "run a context worker: judge candidates and send alerts")
    _add_notify(commands)
    _add_silence(commands)
    _add_simulate(commands)
    _add_command(commands, "publish", "send the readings in files to Kafka", reads_files=True)
    _add_tail(commands)
    _add_check(commands)
    _add_command(
        commands, "train", "learn from history and store the result in Redis, as a warm start", reads_files=True
    )
    _add_profiles(commands)
    _add_explain(commands)
    return parser


# The commands


def _add_demo(commands: Commands) -> None:
    demo = _add_command(commands, "demo", "run a simulated fleet through both workers, on embedded servers")
    _add_report_option(demo)


def _add_detect(commands: Commands) -> None:
    detect = _add_command(commands, "detect", "find anomalies in files, with no servers", reads_files=True)
    _add_report_option(detect)
    detect.add_argument("--detector", metavar="NAME", help="use this detector for every sensor")
    detect.add_argument("--no-context", action="store_true", help="let every content verdict stand")
    detect.add_argument("--scores", type=Path, metavar="OUT.csv", help="write every reading's score")


def _add_evaluate(commands: Commands) -> None:
    evaluate = _add_command(commands, "evaluate", "compare the detectors on your own data", reads_files=True)
    _add_report_option(evaluate)
    evaluate.add_argument(
        "--labels",
        type=Path,
        metavar="FILE",
        help="CSV of sensor_id,start,end; else faults are inserted",
    )
    evaluate.add_argument(
        "--detector",
        action="append",
        dest="detectors",
        metavar="NAME",
        help="compare only this one; may be repeated",
    )
    evaluate.add_argument("--no-context", action="store_true", help="let every content verdict stand")
    evaluate.add_argument("--seed", type=_whole, default=0, metavar="N", help="for the inserted faults (default: 0)")
    evaluate.add_argument("--json", action="store_true", help="JSON Lines, even on a terminal")


def _add_forecast(commands: Commands) -> None:
    summary = "forecast one sensor, and compare that with persistence"
    forecast = _add_command(commands, "forecast", summary, reads_files=True)
    _add_report_option(forecast)
    forecast.add_argument("--sensor", metavar="NAME", help="needed if the file has several")
    forecast.add_argument("--model", required=True, metavar="NAME", help="svr, gpr, auto, or a load model such as drm")
    forecast.add_argument(
        "--train",
        type=_whole,
        metavar="N",
        help="forecast each reading after the first N (default: 70%%)",
    )
    forecast.add_argument("--horizon", type=_steps, metavar="H", help="forecast H steps past the end instead")
    forecast.add_argument(
        "--kernel",
        choices=["linear", "polynomial", "rbf", "wavelet", "combined"],
        help="of svr (default: combined)",
    )
    forecast.add_argument("--trends", action=BooleanOptionalAction, help="give svr a model for each trend (default)")
    forecast.add_argument(
        "--optimiser",
        "--optimizer",
        choices=["msta", "sta", "gradient"],
        help="of gpr (default: msta)",
    )
    forecast.add_argument(
        "--refit",
        type=_steps,
        metavar="N",
        help="fit svr or gpr again after at most so many readings",
    )
    forecast.add_argument("--power", metavar="NAME", help="turn wind into this sensor's power, by a curve fitted to it")
    forecast.add_argument(
        "--power-curve",
        type=Path,
        metavar="FILE",
        help="or by the maker's table of wind speed and power",
    )


def _add_worker(commands: Commands, stage: str, summary: str) -> None:
    worker = _add_command(commands, stage, summary)
    worker.set_defaults(module="workers")
    worker.add_argument("--engine", choices=["librdkafka", "faust"], default="librdkafka", help="the Kafka client")
    _add_service_options(worker)


def _add_notify(commands: Commands) -> None:
    notify = _add_command(commands, "notify", "deliver the alerts to Alertmanager and to webhooks")
    notify.add_argument("--alertmanager", action="append", metavar="URL", help="such as http://127.0.0.1:9093")
    notify.add_argument("--webhook", action="append", metavar="URL", help="signed with SENSIEVE_WEBHOOK_SECRET")
    _add_service_options(notify)


def _add_silence(commands: Commands) -> None:
    summary = "keep sensors from alerting during maintenance, or make them learn afresh"
    silence = _add_command(commands, "silence", summary)
    actions = silence.add_subparsers(dest="action", required=True, metavar="ACTION")

    add = _add_action(actions, "add", "open a maintenance window, and print its id")
    _add_window_options(add)
    add.add_argument("--from", dest="start", metavar="TIME", help="such as 2026-01-05T09:00 (default: now)")
    end = add.add_mutually_exclusive_group()
    end.add_argument("--for", dest="length", default="1h", metavar="DURATION", help="default: %(default)s")
    end.add_argument("--until", metavar="TIME")
    add.add_argument("--no-learn", action="store_true", help="learn nothing from the readings in the window")
    add.add_argument("--relearn", action="store_true", help="learn afresh when it ends, as after a repair")

    listing = _add_action(actions, "list", "show the windows that are open or planned")
    listing.add_argument("--all", action="store_true", help="also those that have ended")
    listing.add_argument("--json", action="store_true", help="JSON Lines, even on a terminal")

    remove = _add_action(actions, "remove", "delete windows, which ends them")
    remove.add_argument("ids", nargs="+", metavar="ID")

    relearn = _add_action(actions, "relearn", "make sensors learn afresh from their next reading")
    _add_window_options(relearn)


def _add_simulate(commands: Commands) -> None:
    summary = "publish a simulated plant to Kafka, live, or write a simulated fleet to a file"
    simulate = _add_command(commands, "simulate", summary)
    simulate.add_argument(
        "--output",
        type=Path,
        metavar="OUT.csv",
        help="write five weeks of 18 meters, with no servers",
    )
    simulate.add_argument(
        "--labels",
        type=Path,
        metavar="OUT.csv",
        help="with --output: also write their faults, for evaluate --labels",
    )


def _add_tail(commands: Commands) -> None:
    tail = _add_command(commands, "tail", "print the alerts in Kafka, and wait for more")
    tail.add_argument("--new", action="store_true", help="leave out the alerts that are already there")
    tail.add_argument("--no-follow", action="store_true", help="stop at the end of the topic")


def _add_check(commands: Commands) -> None:
    check = _add_command(commands, "check", "test the configuration, Kafka, the topics and Redis, and say what to fix")
    check.add_argument("--strict", action="store_true", help="exit with 1 on warnings too")
    check.add_argument("--json", action="store_true", help="JSON Lines, even on a terminal")


def _add_profiles(commands: Commands) -> None:
    profiles = _add_command(commands, "profiles", "show the profiles in Redis and their members")
    profiles.add_argument("--json", action="store_true", help="JSON Lines with every member, even on a terminal")


def _add_explain(commands: Commands) -> None:
    summary = "show a sensor's profile, peers and baseline, and why its latest flags were judged as they were"
    explain = _add_command(commands, "explain", summary)
    explain.add_argument("sensor", metavar="SENSOR")
    explain.add_argument("files", nargs="*", type=Path, metavar="FILE", help="judge these instead of reading Redis")
    _add_file_options(explain)
    explain.add_argument("--json", action="store_true", help="JSON, even on a terminal")


# What several commands share


def _add_command(commands: Commands, name: str, summary: str, *, reads_files: bool = False) -> ArgumentParser:
    """Add a command with the options that every command has. The module of the same name runs it."""
    command = _add_subparser(commands, name, summary)
    command.set_defaults(module=name)
    if reads_files:
        command.add_argument(
            "files",
            nargs="+",
            type=Path,
            metavar="FILE",
            help="CSV, JSON Lines, Parquet or xlsx; - for stdin",
        )
        _add_file_options(command)
    command.add_argument("--config", type=Path, metavar="FILE", help="settings (default: sensieve.toml, if present)")
    command.add_argument("--sensors", type=Path, metavar="FILE", help="CSV of sensor_id and attributes such as site")
    return command


def _add_action(actions: Commands, name: str, summary: str) -> ArgumentParser:
    """Add an action of `sensieve silence`. The command's own options may stand before the action or after it."""
    action = _add_subparser(actions, name, summary)
    for option in "--config", "--sensors":
        action.add_argument(option, type=Path, metavar="FILE", default=SUPPRESS, help=SUPPRESS)
    return action


def _add_subparser(commands: Commands, name: str, summary: str) -> ArgumentParser:
    sentence = f"{summary[0].upper()}{summary[1:]}."
    parser: ArgumentParser = commands.add_parser(name, help=summary, description=sentence, allow_abbrev=False)
    return parser


def _add_report_option(command: ArgumentParser) -> None:
    command.add_argument("--report", type=Path, metavar="OUT.html", help="write a page with plots, which works offline")


def _add_window_options(action: ArgumentParser) -> None:
    action.add_argument("pattern", metavar="PATTERN", help='a sensor or a machine, or a glob such as "pump-*"')
    action.add_argument("--comment", default="", metavar="TEXT")


def _add_service_options(command: ArgumentParser) -> None:
    """Add the options of a command that runs until it is stopped."""
    command.add_argument(
        "--metrics-port",
        type=_port,
        metavar="N",
        help="default: 9701 for content, 9702 context, 9703 notify; 0 for any",
    )
    command.add_argument("--metrics-host", default="127.0.0.1", metavar="HOST", help="default: %(default)s")
    command.add_argument("--log-format", choices=["text", "json"], help="default: SENSIEVE_LOG_FORMAT, else text")


def _add_file_options(command: ArgumentParser) -> None:
    """Add the options that say how to read a file. All but the first two are fields of `ReadOptions`."""
    group = command.add_argument_group("reading files", "All but the first two are found by themselves.")
    group.add_argument(
        "--timezone",
        metavar="NAME",
        help="of stamps with no offset, such as Europe/Paris (default: UTC)",
    )
    group.add_argument(
        "--missing",
        action="append",
        type=float,
        metavar="N",
        help="a value that stands for none; may be repeated",
    )
    group.add_argument(
        "--time-column",
        action="append",
        metavar="NAME",
        help="or its number; twice for a date and a time",
    )
    group.add_argument(
        "--id-column",
        action="append",
        metavar="NAME",
        help="names the sensor; may be repeated, or none",
    )
    group.add_argument(
        "--value-column",
        action="append",
        metavar="NAME",
        help="judge only this column; may be repeated",
    )
    group.add_argument("--date-order", choices=DATE_ORDERS, help="for dates such as 03/04/2026")
    group.add_argument("--time-format", metavar="FORMAT", help="s, ms, us, ns, excel, or a pattern such as %%d.%%m.%%Y")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="a point or a comma")
    group.add_argument("--separator", metavar="CHARACTER", help="or tab, or space")
    group.add_argument("--encoding", metavar="NAME", help="such as windows-1250")
    group.add_argument("--header-line", type=_whole, metavar="N", help="0 if there is no header")
    group.add_argument("--sheet", metavar="NAME", help="of a workbook")


# The types of options


def _whole(text: str) -> int:
    if not text.isdecimal():
        raise ArgumentTypeError("give a whole number")
    return int(text)


def _steps(text: str) -> int:
    if not text.isdecimal() or not 1 <= int(text) <= MOST_STEPS:
        raise ArgumentTypeError(f"give a number from 1 to {MOST_STEPS}")
    return int(text)


def _port(text: str) -> int:
    if not text.isdecimal() or int(text) > HIGHEST_PORT:
        raise ArgumentTypeError(f"give a number from 0 to {HIGHEST_PORT}")
    return int(text)
