"""How to read a file, where the guess would be wrong."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

DATE_ORDERS = ("dmy", "mdy", "ymd")
NO_ID_COLUMN = "none"  # as `id_column`: no column names the sensor
NO_HEADER = 0  # as `header_line`


class OptionNames(NamedTuple):
    """What a message calls each option, since a command and the Python API spell them differently."""

    time_column: str
    id_column: str
    value_column: str
    date_order: str
    time_format: str
    decimal: str
    timezone: str
    separator: str | None  # None where there is no such option


FLAGS = OptionNames(
    time_column="--time-column",
    id_column="--id-column",
    value_column="--value-column",
    date_order="--date-order",
    time_format="--time-format",
    decimal="--decimal",
    timezone="--timezone",
    separator="--separator",
)


@dataclass(frozen=True)
class ReadOptions:
    """What the caller says about a file. What is left out is found from the file."""

    # Each of these is a command-line option of the same name.
    time_column: Sequence[str] = ()  # several are joined, as a date and a time are
    id_column: Sequence[str] = ()
    value_column: Sequence[str] = ()
    date_order: str | None = None
    time_format: str | None = None
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None
    header_line: int | None = None  # from 1, or NO_HEADER
    sheet: str | None = None

    # These are set by the calling code.
    unit_rows: bool = True  # whether rows of units may follow the header
    option_names: OptionNames = FLAGS
