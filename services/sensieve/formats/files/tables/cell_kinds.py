"""Tells roughly what a cell holds, which is enough to tell a header from the rows around it."""

import re
from enum import Enum, auto

_DATE = re.compile(
    r"(?i)^['\s]*(\w+[.,]? +)?"  # perhaps a weekday
    r"(\d{1,4}[-/. 年]+(\d\d?|[^\W\d]{3,10})[-/., 月]+\d"  # 2026-01-05, 5 January 2026
    r"|[^\W\d]{3,10}\.? \d\d?\w*,? +\d"  # January 5th, 2026
    r"|\d{4}-\d\d\s*$"  # 2026-01
    r"|\d{8}T"  # 20260105T0900
    r"|\d\d[a-z]{3}\d\d)"  # 05JAN26
)
_NUMBER = re.compile(r"^['\s]*[-+−]?[.,]?\d[\d.,' \xa0\u202f]*([eE][-+]?\d+)?\s*$")


class CellKind(Enum):
    """What a cell looks like."""

    EMPTY = auto()
    WORD = auto()  # any other text
    NUMBER = auto()
    DATE = auto()


def kind_of(cell: str) -> CellKind:
    """Return what this cell looks like.

    >>> [kind_of(cell).name for cell in ["05.01.2026", "1.234,5", "kW", " "]]
    ['DATE', 'NUMBER', 'WORD', 'EMPTY']
    """
    if not cell.strip():
        return CellKind.EMPTY
    if _DATE.match(cell):
        return CellKind.DATE
    if _NUMBER.match(cell):
        return CellKind.NUMBER
    return CellKind.WORD
