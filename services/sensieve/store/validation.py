"""Names the key, and the way out, when something in Redis cannot be read."""

from collections.abc import Iterator
from contextlib import contextmanager

from msgspec import MsgspecError

from sensieve.core.errors import SensieveError
from sensieve.core.state.fields import FORMAT
from sensieve.core.state.migrations import LayoutError


def check_format(stored: bytes | None, key: str) -> None:
    """Refuse a hash whose `format` field is not one that this version reads."""
    if stored is None:
        return
    if not stored.isdigit():
        raise SensieveError(f"{key} in Redis was not written by Sensieve", fix="delete it, or choose another prefix")
    if int(stored) > FORMAT:
        cause = f"{key} in Redis has format {int(stored)}, and this Sensieve reads up to {FORMAT}"
        raise SensieveError(cause, fix="upgrade Sensieve")


@contextmanager
def damage_named(key: str) -> Iterator[None]:
    """Put this around the decoding of what `key` holds."""
    try:
        yield
    except LayoutError as error:
        fix = "if a later Sensieve wrote it, upgrade; or else delete it to learn it again"
        raise SensieveError(f"in {key} in Redis, {error}", fix=fix) from None
    except (MsgspecError, KeyError, ValueError, IndexError, TypeError) as error:
        fix = "restore it from a backup, or delete it to learn it again"
        raise SensieveError(f"{key} in Redis is damaged ({error!r:.200})", fix=fix) from None
