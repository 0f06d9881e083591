"""The command line. A command's module is imported only when it runs, so that --help is quick."""

import argparse
import atexit
import gc
import importlib
import io
import logging
import os
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

from sensieve.core.errors import SensieveError
from sensieve.core.text import printable
from sensieve.formats.files.options import DATE_ORDERS

INTERRUPTED = 130
MOST_STEPS = 100_000
YOUNG_OBJECTS = 40_000  # more than two batches of records, which are freed before the collector would walk them


def main(argv: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    gc.set_threshold(YOUNG_OBJECTS)
    atexit.register(gc.freeze)  # a last collection of numba's objects would take 0.3 s
    # Their failures reach the user as our own errors, from which passwords are removed.
    for library in "kafka", "faust", "mode", "aiokafka", "asyncio", "sensieve.engines.faust":
        logging.getLogger(library).setLevel(logging.CRITICAL)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a terminal may lack a sensor id's letters
        sys.stdout.reconfigure(errors="backslashreplace")
    warnings.showwarning = lambda message, *_, **__: print(f"warning: {printable(str(message))}", file=sys.stderr)
    try:
        importlib.import_module(f"sensieve.cli.{args.module}").run(args)
        sys.stdout.flush()
    except SensieveError as error:
        print(f"sensieve: {printable(str(error))}", file=sys.stderr)
        return error.exit_code
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        return INTERRUPTED
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="sensieve",
        description="Streaming anomaly detection for sensor fleets.",
        epilog="Servers are set by SENSIEVE_KAFKA (host:port), SENSIEVE_REDIS (a URL) and SENSIEVE_PREFIX.",
    )
    parser.add_argument("--version", action="version", version=f"sensieve {version('sensieve')}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str, *, files: bool = False, module: str = "") -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=text, description=f"{text[0].upper()}{text[1:]}.", allow_abbrev=False)
        sub.set_defaults(module=module or name)
        if files:
            sub.add_argument(
                "files", nargs="+", type=Path, metavar="FILE", help="CSV, JSON Lines, Parquet or xlsx; - for stdin"
            )
            _add_file_options(sub)
        sub.add_argument("--config", type=Path, metavar="FILE", help="settings (default: sensieve.toml, if present)")
        sub.add_argument("--sensors", type=Path, metavar="FILE", help="CSV of sensor_id and attributes such as site")
        if name in ("demo", "detect", "evaluate", "forecast"):
            sub.add_argument(
                "--report", type=Path, metavar="OUT.html", help="write a page with plots, which works offline"
            )
        return sub

    command("demo", "run a simulated fleet through both workers, on embedded servers")

    detect = command("detect", "find anomalies in files, with no servers", files=True)
    detect.add_argument("--detector", metavar="NAME", help="use this detector for every sensor")
    detect.add_argument("--no-context", action="store_true", help="let every content verdict stand")
    detect.add_argument("--scores", type=Path, metavar="OUT.csv", help="write every reading's score")

    evaluate = command("evaluate", "compare the detectors on your own data", files=True)
    evaluate.add_argument(
        "--labels", type=Path, metavar="FILE", help="CSV of sensor_id,start,end; else faults are inserted"
    )
    evaluate.add_argument(
        "--detector", action="append", dest="detectors", metavar="NAME", help="compare only this one; may be repeated"
    )
    evaluate.add_argument("--no-context", action="store_true", help="let every content verdict stand")
    evaluate.add_argument("--seed", type=_whole, default=0, metavar="N", help="for the inserted faults (default: 0)")
    evaluate.add_argument("--json", action="store_true", help="JSON Lines, even on a terminal")

    add = command("forecast", "forecast one sensor, and compare that with persistence", files=True).add_argument
    add("--sensor", metavar="NAME", help="needed if the file has several")
    add("--model", required=True, metavar="NAME", help="svr, gpr, auto, or a load model such as drm")
    add("--train", type=_whole, metavar="N", help="forecast each reading after the first N (default: 70%%)")
    add("--horizon", type=_steps, metavar="H", help="forecast H steps past the end instead")
    add("--kernel", choices=["linear", "polynomial", "rbf", "wavelet", "combined"], help="of svr (default: combined)")
    add("--trends", action=argparse.BooleanOptionalAction, help="give svr a model for each trend (default)")
    add("--optimiser", "--optimizer", choices=["msta", "sta", "gradient"], help="of gpr (default: msta)")
    add("--refit", type=_steps, metavar="N", help="fit svr or gpr again after at most so many readings")
    add("--power", metavar="NAME", help="turn wind into this sensor's power, by a curve fitted to it")
    add("--power-curve", type=Path, metavar="FILE", help="or by the maker's table of wind speed and power")

    for name, text in (("content", "score readings from Kafka"), ("context", "judge candidates and send alerts")):
        worker = command(name, f"run a {name} worker: {text}", module="workers")
        worker.add_argument("--engine", choices=["librdkafka", "faust"], default="librdkafka", help="the Kafka client")
        _add_service_options(worker)

    notify = command("notify", "deliver the alerts to Alertmanager and to webhooks")
    notify.add_argument("--alertmanager", action="append", metavar="URL", help="such as http://127.0.0.1:9093")
    notify.add_argument("--webhook", action="append", metavar="URL", help="signed with SENSIEVE_WEBHOOK_SECRET")
    _add_service_options(notify)

    _add_silence_actions(command("silence", "keep sensors from alerting during maintenance, or make them learn afresh"))

    simulate = command("simulate", "publish a simulated plant to Kafka, live, or write a simulated fleet to a file")
    simulate.add_argument(
        "--output", type=Path, metavar="OUT.csv", help="write five weeks of 18 meters, with no servers"
    )
    simulate.add_argument(
        "--labels", type=Path, metavar="OUT.csv", help="with --output: also write their faults, for evaluate --labels"
    )

    command("publish", "send the readings in files to Kafka", files=True)

    tail = command("tail", "print the alerts in Kafka, and wait for more")
    tail.add_argument("--new", action="store_true", help="leave out the alerts that are already there")
    tail.add_argument("--no-follow", action="store_true", help="stop at the end of the topic")

    check = command("check", "test the configuration, Kafka, the topics and Redis, and say what to fix")
    check.add_argument("--strict", action="store_true", help="exit with 1 on warnings too")
    check.add_argument("--json", action="store_true", help="JSON Lines, even on a terminal")

    command("train", "learn from history and store the result in Redis, as a warm start", files=True)

    profiles = command("profiles", "show the profiles in Redis and their members")
    profiles.add_argument("--json", action="store_true", help="JSON Lines with every member, even on a terminal")

    explain = command(
        "explain", "show a sensor's profile, peers and baseline, and why its latest flags were judged as they were"
    )
    explain.add_argument("sensor", metavar="SENSOR")
    explain.add_argument("files", nargs="*", type=Path, metavar="FILE", help="judge these instead of reading Redis")
    _add_file_options(explain)
    explain.add_argument("--json", action="store_true", help="JSON, even on a terminal")
    return parser


def _add_service_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--metrics-port",
        type=_port,
        metavar="N",
        help="default: 9701 for content, 9702 context, 9703 notify; 0 for any",
    )
    add("--metrics-host", default="127.0.0.1", metavar="HOST", help="default: %(default)s")
    add("--log-format", choices=["text", "json"], help="default: SENSIEVE_LOG_FORMAT, else text")


def _add_silence_actions(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True, metavar="ACTION")

    def action(name: str, text: str) -> argparse.ArgumentParser:
        sub = actions.add_parser(name, help=text, description=f"{text[0].upper()}{text[1:]}.", allow_abbrev=False)
        for option in "--config", "--sensors":  # before the action or after it
            sub.add_argument(option, type=Path, metavar="FILE", default=argparse.SUPPRESS, help=argparse.SUPPRESS)
        if name in ("add", "relearn"):
            sub.add_argument("pattern", metavar="PATTERN", help='a sensor or a machine, or a glob such as "pump-*"')
            sub.add_argument("--comment", default="", metavar="TEXT")
        return sub

    add = action("add", "open a maintenance window, and print its id")
    add.add_argument("--from", dest="start", metavar="TIME", help="such as 2026-01-05T09:00 (default: now)")
    end = add.add_mutually_exclusive_group()
    end.add_argument("--for", dest="length", default="1h", metavar="DURATION", help="default: %(default)s")
    end.add_argument("--until", metavar="TIME")
    add.add_argument("--no-learn", action="store_true", help="learn nothing from the readings in the window")
    add.add_argument("--relearn", action="store_true", help="learn afresh when it ends, as after a repair")
    listing = action("list", "show the windows that are open or planned")
    listing.add_argument("--all", action="store_true", help="also those that have ended")
    listing.add_argument("--json", action="store_true", help="JSON Lines, even on a terminal")
    action("remove", "delete windows, which ends them").add_argument("ids", nargs="+", metavar="ID")
    action("relearn", "make sensors learn afresh from their next reading")


def _add_file_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading files", "All but the first two are found by themselves.").add_argument
    add("--timezone", metavar="NAME", help="of stamps with no offset, such as Europe/Paris (default: UTC)")
    add("--missing", action="append", type=float, metavar="N", help="a value that stands for none; may be repeated")
    add("--time-column", action="append", metavar="NAME", help="or its number; twice for a date and a time")
    add("--id-column", action="append", metavar="NAME", help="names the sensor; may be repeated, or none")
    add("--value-column", action="append", metavar="NAME", help="judge only this column; may be repeated")
    add("--date-order", choices=DATE_ORDERS, help="for dates such as 03/04/2026")
    add("--time-format", metavar="FORMAT", help="s, ms, us, ns, excel, or a pattern such as %%d.%%m.%%Y")
    add("--decimal", choices=[".", ","], metavar="MARK", help="a point or a comma")
    add("--separator", metavar="CHARACTER", help="or tab, or space")
    add("--encoding", metavar="NAME", help="such as windows-1250")
    add("--header-line", type=_whole, metavar="N", help="0 if there is no header")
    add("--sheet", metavar="NAME", help="of a workbook")


def _whole(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError("give a whole number")
    return int(text)


def _steps(text: str) -> int:
    if not text.isdecimal() or not 0 < int(text) <= MOST_STEPS:
        raise argparse.ArgumentTypeError(f"give a number from 1 to {MOST_STEPS}")
    return int(text)


def _port(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**16:
        raise argparse.ArgumentTypeError("give a number from 0 to 65535")
    return int(text)
