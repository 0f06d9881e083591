"""The files that a command writes: checking them before the work, and creating them."""

from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from sensieve.cli.inputs import say
from sensieve.core.errors import InputError

if TYPE_CHECKING:
    from sensieve.report.page import Page

INPUT_OPTIONS = ("sensors", "config", "labels", "power_curve")  # options that name a file to read
TARGET_OPTIONS = ("scores", "report")  # options that name a file to write
NAMES_SHOWN = 3  # in a report's title


def check_targets(args: Namespace, options: Sequence[str] = TARGET_OPTIONS) -> None:
    """Raise InputError if a file that one of `options` names cannot be written, or must not be.

    A command calls this before any long work. An option that the command lacks, or that was not given, is passed over.
    """
    input_options = [option for option in INPUT_OPTIONS if option not in options]
    inputs = [*getattr(args, "files", ()), *_given_paths(args, input_options).values()]
    targets = _given_paths(args, options)
    for option, path in targets.items():
        _check_target(path, option, inputs)

    distinct = {path.resolve() for path in targets.values()}
    if len(distinct) < len(targets):
        flags = " and ".join(f"--{option}" for option in targets)
        raise InputError(f"{flags} name the same file", fix="choose two")


def _given_paths(args: Namespace, options: Sequence[str]) -> dict[str, Path]:
    """Return the path of each of these options that was given."""
    return {option: getattr(args, option) for option in options if getattr(args, option, None)}


def _check_target(path: Path, option: str, inputs: Sequence[Path]) -> None:
    fix = f"choose another file for --{option}"
    if path.exists() and any(each.exists() and path.samefile(each) for each in inputs):
        raise InputError(f"{path} is an input, and would be overwritten", fix=fix)
    if path.is_dir():
        raise InputError(f"{path}: it is a folder", fix=fix)
    if not path.parent.is_dir():
        raise InputError(f"{path}: there is no such folder", fix=fix)


@contextmanager
def created(path: Path, option: str) -> Iterator[BinaryIO]:
    """Open a file for writing. A failure to open or to write it becomes an InputError that names `option`."""
    try:
        with path.open("wb") as file:
            yield file
    except BrokenPipeError:  # `main` takes this for a reader that has seen enough
        raise
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}", fix=f"choose another file for {option}") from None


def write_report(path: Path, page: "Page") -> None:
    """Write the file of `--report`, and tell the user."""
    from sensieve.report.page import render

    html = render(page)
    with created(path, "--report") as file:
        file.write(html)
    say(f"Wrote {path}; open it in a browser.")


def title_of(files: Sequence[Path]) -> str:
    """Return the names of the input files, as a report's title. Folders are left out, since a report is passed around.

    >>> title_of([Path("private/a.csv"), Path("-"), Path("c.csv"), Path("d.csv")])
    'a.csv, standard input, c.csv and 1 more'
    """
    title = ", ".join(_name_of(path) for path in files[:NAMES_SHOWN])
    if len(files) > NAMES_SHOWN:
        title += f" and {len(files) - NAMES_SHOWN} more"
    return title


def _name_of(path: Path) -> str:
    if path == Path("-"):
        return "standard input"
    return path.name.encode(errors="replace").decode()  # a file's name need not be UTF-8
