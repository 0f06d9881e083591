"""The result of one check."""

from typing import Literal

from msgspec import Struct

Status = Literal["ok", "warning", "error"]  # with an error the workers cannot run; a warning puts data at risk


class Finding(Struct):
    """One row of `sensieve check`. Its fields are the keys of the JSON output."""

    status: Status
    subject: str  # what was checked, such as "Redis" or a topic's name
    text: str  # what was found
    fix: str | None = None  # what to do about it
