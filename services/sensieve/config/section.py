"""What all tables of the configuration file share."""

from collections.abc import Iterable
from typing import Annotated

from msgspec import Meta, Struct

from sensieve.core.times import parse_duration

Positive = Annotated[float, Meta(gt=0, le=1e6)]
Sensitivity = Annotated[float, Meta(ge=0.01, le=100)]
Count = Annotated[int, Meta(ge=1, le=10**9)]


class Section(Struct, forbid_unknown_fields=True, kw_only=True):
    """A table of the configuration file. Each attribute is a key, and an unknown key is an error.

    msgspec checks the types and the ranges. A subclass checks the rest in `__post_init__` and raises ValueError,
    which `loading.py` reports with the place in the file.
    """

    def _check_durations(self, *keys: str) -> None:
        """Raise ValueError if one of these keys holds text that is not a duration."""
        for key in keys:
            value = getattr(self, key)
            if isinstance(value, str):
                try:
                    parse_duration(value)
                except ValueError as error:
                    raise ValueError(f"{key}: {error}") from None

    def _first_set(self, keys: Iterable[str]) -> str | None:
        """Return the first of these keys that has a value."""
        return next((key for key in keys if getattr(self, key) is not None), None)
