from typing import Literal

from msgspec import Struct


class Finding(Struct):
    status: Literal["ok", "warning", "error"]  # with an error the workers cannot run; a warning puts data at risk
    subject: str
    text: str
    fix: str | None = None
