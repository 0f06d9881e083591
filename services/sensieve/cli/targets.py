"""The files that a command writes."""

from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from sensieve.cli.inputs import say
from sensieve.core.errors import InputError

if TYPE_CHECKING:
    from sensieve.report.page import Page

INPUTS = ("sensors", "config", "labels", "power_curve")
TARGETS = ("scores", "report")
NAMES_SHOWN = 3


def check_targets(args: Namespace) -> None:
    """Before any long work."""
    inputs = [*getattr(args, "files", ()), *filter(None, (getattr(args, name, None) for name in INPUTS))]
    targets: dict[str, Path] = {name: path for name in TARGETS if (path := getattr(args, name, None))}
    for name, path in targets.items():
        if path.exists() and any(each.exists() and path.samefile(each) for each in inputs):
            raise InputError(f"{path} is an input, and would be overwritten; choose another file for --{name}")
        if not path.parent.is_dir() or path.is_dir():
            problem = "it is a folder" if path.is_dir() else "there is no such folder"
            raise InputError(f"{path}: {problem}; choose another file for --{name}")
    if len({path.resolve() for path in targets.values()}) < len(targets):
        raise InputError("--scores and --report name the same file; choose two")


@contextmanager
def created(path: Path, option: str) -> Iterator[BinaryIO]:
    try:
        with path.open("wb") as file:
            yield file
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; choose another file for {option}") from None


def write_report(path: Path, page: "Page") -> None:
    from sensieve.report.page import render

    html = render(page)
    with created(path, "--report") as file:
        file.write(html)
    say(f"Wrote {path}; open it in a browser.")


def named(files: Sequence[Path]) -> str:
    """For a title. Folders are left out, since a report is passed around."""
    names = ["standard input" if each == Path("-") else each.name.encode(errors="replace").decode() for each in files]
    return ", ".join(names[:NAMES_SHOWN]) + f" and {len(names) - NAMES_SHOWN} more" * (len(names) > NAMES_SHOWN)
