"""How to read a file, where the guess would be wrong."""

from collections.abc import Sequence
from dataclasses import dataclass

DATE_ORDERS = ("dmy", "mdy", "ymd")


@dataclass(frozen=True)
class ReadOptions:
    """Each is a command-line option of the same name. What is left out is found from the file."""

    time_column: Sequence[str] = ()  # several are joined, as a date and a time are
    id_column: Sequence[str] = ()
    value_column: Sequence[str] = ()
    date_order: str | None = None
    time_format: str | None = None
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None
    header_line: int | None = None  # 0 for none
    sheet: str | None = None
    unit_rows: bool = True  # may follow the header; this alone is no option
