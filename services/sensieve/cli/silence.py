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

LONGEST_COMMENT = 1000


def run(args: Namespace) -> None:
    config = load_config(args)
    now = wall_clock()
    silence = _described(args, config, now) if args.action in ("add", "relearn") else None
    store = MaintenanceStore(Connection(config.settings))
    if silence:
        store.add(silence)
        print(silence.id)
        say(f'"{silence.match}": {_effect(silence)}{_span(silence)}.')
        if silence.start < silence.end <= now:
            say("warning: that is over, so it concerns only readings of then that are still to come")
    elif args.action == "remove":
        if unknown := sorted(set(args.ids) - {each.id for each in store.load()}):
            raise InputError(f'there is no silence "{unknown[0]}"; sensieve silence list --all shows their ids')
        store.remove(args.ids)
    else:
        _list([each for each in store.load() if args.all or each.end > now], now, as_json=args.json)


def _described(args: Namespace, config: Config, now: int) -> MaintenanceWindow:
    for text, name, longest in (
        (args.pattern, "the pattern", MAX_ID_LENGTH),
        (args.comment, "--comment", LONGEST_COMMENT),
    ):
        if len(text) > longest or text.encode(errors="replace").decode() != text:
            raise InputError(f"{name} must be UTF-8 text of at most {longest} characters")
    if not args.pattern:
        raise InputError('the pattern is empty; give a sensor, or a glob such as "pump-*"')
    identity = {"id": secrets.token_hex(4), "match": args.pattern, "comment": args.comment}
    if args.action == "relearn":
        return MaintenanceWindow(**identity, created=now, start=now, end=now, relearns=True)
    start = _time(args.start, "--from", config) if args.start else now // SECOND * SECOND
    try:
        end = _time(args.until, "--until", config) if args.until else min(start + parse_duration(args.length), LATEST)
    except ValueError as error:
        raise InputError(f"--for: {error}") from None
    if end <= start:
        raise InputError(
            f"--until is not after the start, {short_time(rfc3339(start))} UTC; give a later time, or --from"
        )
    return MaintenanceWindow(
        **identity, created=now, start=start, end=end, learns=not args.no_learn, relearns=args.relearn
    )


def _time(text: str, option: str, config: Config) -> int:
    try:
        moment = datetime.fromisoformat(text.strip())
        if EARLIEST <= (time := from_datetime(moment.replace(tzinfo=moment.tzinfo or config.zone))) <= LATEST:
            return time
    except ValueError:
        pass
    raise InputError(
        f'{option}: "{text}" is not a time; write 2026-01-05T09:00, in the configured zone or with an offset'
    )


def _effect(silence: MaintenanceWindow) -> str:
    if silence.start == silence.end:
        return "learns afresh from its next reading"
    return "no alerts" + ", no learning" * (not silence.learns) + ", then learns afresh" * silence.relearns


def _span(silence: MaintenanceWindow) -> str:
    start, end = (short_time(rfc3339(time)) for time in (silence.start, silence.end))
    return "" if silence.start == silence.end else f"; from {start} until {end} UTC"


def _list(silences: list[MaintenanceWindow], now: int, *, as_json: bool) -> None:
    states = ["ended" if each.end <= now else "active" if each.start <= now else "planned" for each in silences]
    if as_json or not sys.stdout.isatty():
        print_json(
            [
                {
                    "id": each.id,
                    "match": each.match,
                    "state": state,
                    "from": rfc3339(each.start),
                    "until": rfc3339(each.end),
                }
                | {"learn": each.learns, "relearn": each.relearns, "comment": each.comment}
                for each, state in zip(silences, states, strict=True)
            ]
        )
    elif silences:
        rows = [
            [
                each.id,
                each.match,
                state,
                *(rfc3339(time)[:16].replace("T", " ") for time in (each.start, each.end)),
                "; ".join(filter(None, [_effect(each), each.comment])),
            ]
            for each, state in zip(silences, states, strict=True)
        ]
        print_table(["id", "sensors", "state", "from (UTC)", "until", "effect"], rows)
    else:
        say("There are no silences.")
