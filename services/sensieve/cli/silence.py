"""`sensieve silence`: add, list and remove maintenance windows, which the workers read from Redis."""

import secrets
import sys
from argparse import Namespace
from datetime import datetime

from sensieve.cli.inputs import load_config, say
from sensieve.cli.output import print_json, print_table, short_time
from sensieve.config import Config
from sensieve.core.errors import InputError
from sensieve.core.limits import MAX_ID_LENGTH
from sensieve.core.times import EARLIEST, LATEST, SECOND, from_datetime, parse_duration, rfc3339
from sensieve.protocol.records import MaintenanceWindow
from sensieve.runtime.clock import wall_clock
from sensieve.store.connection import Connection
from sensieve.store.maintenance import MaintenanceStore

LONGEST_COMMENT = 1000  # characters
ID_BYTES = 4  # a window's id is twice as many hexadecimal digits


def run(args: Namespace) -> None:
    """Carry out one action: add, relearn, remove or list."""
    config = load_config(args)
    now = wall_clock()
    if args.action in ("add", "relearn"):
        window = _window_from(args, config, now)  # first, so that a wrong option is named even if Redis is away
        _add(_open_store(config), window, now)
    elif args.action == "remove":
        _remove(_open_store(config), args.ids)
    else:
        windows = [window for window in _open_store(config).load() if args.all or window.end > now]
        _list(windows, now, as_json=args.json or not sys.stdout.isatty())


def _open_store(config: Config) -> MaintenanceStore:
    return MaintenanceStore(Connection(config.settings))


def _add(store: MaintenanceStore, window: MaintenanceWindow, now: int) -> None:
    store.add(window)
    print(window.id)
    say(f'"{window.match}": {_effect(window)}{_span(window)}.')
    if window.start < window.end <= now:
        say("warning: that is over, so it concerns only readings of then that are still to come")


def _remove(store: MaintenanceStore, ids: list[str]) -> None:
    """Remove these windows, or none if any id is unknown."""
    unknown = set(ids) - {window.id for window in store.load()}
    if unknown:
        raise InputError(f'there is no silence "{min(unknown)}"', fix="sensieve silence list --all shows their ids")
    store.remove(ids)


def _list(windows: list[MaintenanceWindow], now: int, *, as_json: bool) -> None:
    if as_json:
        print_json([_as_json(window, now) for window in windows])
    elif windows:
        rows = [_as_row(window, now) for window in windows]
        print_table(["id", "sensors", "state", "from (UTC)", "until", "effect"], rows)
    else:
        say("There are no silences.")


def _window_from(args: Namespace, config: Config, now: int) -> MaintenanceWindow:
    """Return the window that the options of `add` or `relearn` describe."""
    _check_text(args.pattern, "the pattern", MAX_ID_LENGTH)
    _check_text(args.comment, "--comment", LONGEST_COMMENT)
    if not args.pattern:
        raise InputError("the pattern is empty", fix='give a sensor, or a glob such as "pump-*"')

    if args.action == "relearn":  # a window of no length
        start = now
        end = now
        learns = True
        relearns = True
    else:
        start = _start_from(args, config, now)
        end = _end_from(args, config, start)
        learns = not args.no_learn
        relearns = args.relearn
    return MaintenanceWindow(
        id=secrets.token_hex(ID_BYTES),
        match=args.pattern,
        comment=args.comment,
        created=now,
        start=start,
        end=end,
        learns=learns,
        relearns=relearns,
    )


def _check_text(text: str, name: str, longest: int) -> None:
    is_utf8 = text.encode(errors="replace").decode() == text
    if len(text) > longest or not is_utf8:
        raise InputError(f"{name} must be UTF-8 text of at most {longest} characters")


def _start_from(args: Namespace, config: Config, now: int) -> int:
    if args.start:
        return _parse_time(args.start, "--from", config)
    return now // SECOND * SECOND


def _end_from(args: Namespace, config: Config, start: int) -> int:
    if args.until:
        end = _parse_time(args.until, "--until", config)
    else:
        try:
            end = min(start + parse_duration(args.length), LATEST)
        except ValueError as error:
            raise InputError(f"--for: {error}") from None
    if end <= start:
        raise InputError(
            f"--until is not after the start, {short_time(rfc3339(start))} UTC",
            fix="give a later time, or --from",
        )
    return end


def _parse_time(text: str, option: str, config: Config) -> int:
    """Return the event time of an ISO 8601 stamp. One with no offset is in the configured zone."""
    not_a_time = InputError(
        f'{option}: "{text}" is not a time',
        fix="write 2026-01-05T09:00, in the configured zone or with an offset",
    )
    try:
        moment = datetime.fromisoformat(text.strip())
        time = from_datetime(moment.replace(tzinfo=moment.tzinfo or config.zone))
    except ValueError:
        raise not_a_time from None
    if not EARLIEST <= time <= LATEST:
        raise not_a_time
    return time


def _as_json(window: MaintenanceWindow, now: int) -> dict[str, object]:
    return {
        "id": window.id,
        "match": window.match,
        "state": _state(window, now),
        "from": rfc3339(window.start),
        "until": rfc3339(window.end),
        "learn": window.learns,
        "relearn": window.relearns,
        "comment": window.comment,
    }


def _as_row(window: MaintenanceWindow, now: int) -> list[str]:
    effect = _effect(window)
    if window.comment:
        effect += f"; {window.comment}"
    return [window.id, window.match, _state(window, now), _to_minute(window.start), _to_minute(window.end), effect]


def _state(window: MaintenanceWindow, now: int) -> str:
    if window.end <= now:
        return "ended"
    if window.start <= now:
        return "active"
    return "planned"


def _effect(window: MaintenanceWindow) -> str:
    if window.start == window.end:
        return "learns afresh from its next reading"
    effects = ["no alerts"]
    if not window.learns:
        effects.append("no learning")
    if window.relearns:
        effects.append("then learns afresh")
    return ", ".join(effects)


def _span(window: MaintenanceWindow) -> str:
    if window.start == window.end:
        return ""
    return f"; from {short_time(rfc3339(window.start))} until {short_time(rfc3339(window.end))} UTC"


def _to_minute(time: int) -> str:
    return rfc3339(time)[: len("2026-01-05T09:00")].replace("T", " ")
