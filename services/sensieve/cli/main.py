"""The entry point of the command line. A command's module is imported only when it runs, so that --help is quick."""

import atexit
import gc
import importlib
import io
import logging
import os
import sys
import warnings
from collections.abc import Sequence

from sensieve.cli.parser import build_parser
from sensieve.core.errors import SensieveError
from sensieve.core.text import printable

INTERRUPTED = 130  # the exit code that shells give to a program ended by Ctrl-C
YOUNG_OBJECTS = 40_000  # more than two batches of records, which are freed before the collector would walk them

# Their failures reach the user as our own errors, from which passwords are removed.
QUIET_LOGGERS = ("kafka", "faust", "mode", "aiokafka", "asyncio", "sensieve.engines.faust")


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit code. A SensieveError becomes one line on stderr."""
    args = build_parser().parse_args(argv)
    _tune_garbage_collector()
    _prepare_output()
    try:
        command = importlib.import_module(f"sensieve.cli.{args.module}")
        command.run(args)
        sys.stdout.flush()
    except SensieveError as error:
        print(f"sensieve: {printable(str(error))}", file=sys.stderr)
        return error.exit_code
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        _discard_stdout()
    except KeyboardInterrupt:
        return INTERRUPTED
    return 0


def _tune_garbage_collector() -> None:
    gc.set_threshold(YOUNG_OBJECTS)
    atexit.register(gc.freeze)  # a last collection of numba's objects would take 0.3 s


def _prepare_output() -> None:
    for name in QUIET_LOGGERS:
        logging.getLogger(name).setLevel(logging.CRITICAL)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a terminal may lack a sensor id's letters
        sys.stdout.reconfigure(errors="backslashreplace")
    warnings.showwarning = _show_warning


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    """Print a warning without the file and the line that gave it."""
    print(f"warning: {printable(str(message))}", file=sys.stderr)


def _discard_stdout() -> None:
    """Point stdout at the null device, so that Python's last flush does not fail again."""
    null_device = os.open(os.devnull, os.O_WRONLY)
    os.dup2(null_device, sys.stdout.fileno())
