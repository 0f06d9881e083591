"""Picks a reading's covariates, such as the temperature, out of its context."""

from typing import Any, TypeGuard

import numpy as np

from sensieve.config.settings import Rule
from sensieve.core.limits import LARGEST_VALUE
from sensieve.protocol.records import Context


def has_any_number(contexts: list[Context | None]) -> bool:
    """Return whether it is worth looking for covariates in these contexts."""
    distinct = dict(zip(map(id, contexts), contexts, strict=True))  # many readings share one
    return any(isinstance(value, int | float) for each in distinct.values() if each for value in each.values())


def all_in(context: Context | None, rule: Rule) -> dict[str, float]:
    """Return the covariates that the rule names, or all numbers if it names none.

    >>> all_in({"temperature": 3, "wind": -999, "site": "north"}, Rule(missing=[-999]))
    {'temperature': 3.0}
    """
    found = {}
    for name, value in (context or {}).items():
        if _is_usable(value, rule) and (rule.covariates is None or name in rule.covariates):
            found[name] = float(value)
    return found


def one_in(context: Context | None, name: str, rule: Rule) -> float:
    """Return the covariate of this name, or NaN."""
    value = context.get(name) if context else None
    return value if _is_usable(value, rule) else np.nan


def _is_usable(value: Any, rule: Rule) -> TypeGuard[float]:
    return isinstance(value, int | float) and abs(value) <= LARGEST_VALUE and value not in (rule.missing or ())
