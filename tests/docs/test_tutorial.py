"""The tutorial, run from the page itself.

A `console` block holds commands after "$ ", each followed by all that it prints on a terminal. A line of "..." stands
for any number of lines. Any other block whose first line is a comment with a file's name is saved under that name.
"""

import os
import pty
import re
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

TUTORIAL = Path(__file__).parents[2] / "docs" / "learning" / "tutorial.md"
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
FILE_NAME = re.compile(r"# (\w+\.\w+)\n")
TERMINAL = {"TERM": "dumb", "COLUMNS": "112", "LINES": "50", "PYTHONUTF8": "1"}  # no colours, and no progress bar


def run_on_a_terminal(command):
    """Return what the command prints, on stdout and stderr together."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | TERMINAL | {"PATH": path}
    screen, terminal = pty.openpty()
    printed = b""
    with subprocess.Popen(
        command, shell=True, env=environment, stdin=subprocess.DEVNULL, stdout=terminal, stderr=terminal
    ) as child:
        os.close(terminal)
        with suppress(OSError):  # how Linux says that the command has closed the terminal
            while more := os.read(screen, 4096):
                printed += more
    os.close(screen)
    assert child.returncode == 0, f"$ {command}\n{printed.decode()}"
    return printed.decode()


def tidy(text):
    """Drop blank lines, trailing spaces, and what may differ between computers."""
    text = re.sub(r"Compiling kernels.*", "", text)
    text = re.sub(r"(\.\d{6})\d+", r"\1", text)  # a float's last digits
    return "".join(f"{line.rstrip()}\n" for line in text.splitlines() if line.strip())


def shows(shown, printed):
    stretches = re.split(r"^\.\.\.\n", tidy(shown), flags=re.MULTILINE)
    pattern = r"(?:.*\n)*".join(map(re.escape, stretches))
    return re.fullmatch(pattern, tidy(printed)) is not None


def commands_in(block):
    """Yield each command with the output that the page shows for it."""
    for session in re.split(r"^\$ ", block, flags=re.MULTILINE)[1:]:
        command, _, shown = session.partition("\n")
        yield command, shown


def test_every_command_of_the_tutorial_prints_what_the_page_shows():
    page = TUTORIAL.read_text()
    ran = []
    differences = []
    for language, block in BLOCK.findall(page):
        if language == "console":
            for command, shown in commands_in(block):
                printed = run_on_a_terminal(command)
                ran.append(command)
                if not shows(shown, printed):
                    differences.append(f"$ {command}\n{tidy(printed)}")
        elif name := FILE_NAME.match(block):
            Path(name[1]).write_text(block)

    assert not differences, "These commands now print:\n\n" + "\n".join(differences)
    assert ran
    assert ran == re.findall(r"^\$ (.*)", page, re.MULTILINE)
    assert "pump-3" in Path("report.html").read_text()


def test_the_page_may_leave_out_lines_only_where_it_has_dots():
    printed = "one\r\ntwo   \r\n\r\nthree\r\n"
    assert shows("one\ntwo\nthree\n", printed)
    assert shows("one\n...\nthree\n", printed)
    assert shows("...\ntwo\n...\n", printed)
    assert not shows("one\nthree\n", printed)
    assert not shows("one\ntwo\n", printed)
    assert not shows("...\nree\n", printed)
