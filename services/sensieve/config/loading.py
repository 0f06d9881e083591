"""Where settings come from: defaults, then the TOML file, then the environment."""

import difflib
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, get_args, get_type_hints

import msgspec

from sensieve.config.settings import WORKERS_TOPICS, Access, Settings
from sensieve.core.errors import InputError
from sensieve.core.text import as_typed

DEFAULT_FILE = Path("sensieve.toml")
HIGHEST_PORT = 65_535

_PREFIX = r"[A-Za-z0-9._-]{1,200}"  # Kafka's own rule for topic names, with room for the suffixes
_HOST_AND_PORT = r"(?:[\w.-]+|\[[0-9a-fA-F:]+\]):(?P<port>\d{1,5})"
_TABLE_NOUNS = {"sensors": "rule", "machines": "rule", "sources": "source", "receivers": "receiver"}


class _Complaint(NamedTuple):
    """What msgspec found wrong, and where."""

    problem: str  # in its own words, or in those of a section's ValueError
    path: str  # such as sensors[1].threshold, whose parts follow; empty at the top level
    section: str
    item: int | None
    key: str
    # At most one of these is set.
    unknown_key: str | None
    missing_key: str | None
    wrong_choice: str | None


def load_settings(path: Path | None) -> Settings:
    """Read `path`, or `sensieve.toml` if there is one, and apply the environment. Raises InputError."""
    if path is None and DEFAULT_FILE.exists():
        path = DEFAULT_FILE
    if path is None:
        return _completed(Settings(), folder=Path())
    return _completed(_read(path), folder=path.parent)


def settings_from(document: Mapping[str, Any]) -> Settings:
    """Like `load_settings`, but from a dictionary of what such a file would hold.

    >>> settings_from({"sensors": [{"treshold": 2}]})
    Traceback (most recent call last):
    sensieve.core.errors.InputError: config: [[sensors]] rule 1: unknown key "treshold"; did you mean "threshold"?
    """
    return _completed(_convert(document, "config"), folder=Path())


def override_access(server: str, access: Access, folder: Path = Path()) -> None:
    """Replace the keys of a login by the environment's, such as SENSIEVE_KAFKA_USER.

    A file that the configuration names is looked for beside it, in `folder`.
    """
    for key in Access.__struct_fields__:
        from_environment = os.environ.get(f"SENSIEVE_{server}_{key}".upper())
        if from_environment:
            setattr(access, key, from_environment)
        elif key.endswith("_file"):
            setattr(access, key, _within(folder, getattr(access, key)))


def _completed(settings: Settings, folder: Path) -> Settings:
    """Apply the environment, look for files in `folder`, and check what the environment may have changed."""
    settings.calendar = _within(folder, settings.calendar)
    for rule in settings.sensors:
        rule.curve = _within(folder, rule.curve)
    for receiver in settings.receivers:
        receiver.secret_file = _within(folder, receiver.secret_file)

    _apply_environment(settings, folder)
    _check_prefix(settings.prefix)
    _check_kafka_servers(settings.kafka.servers)
    _check_sources(settings)
    return settings


def _within(folder: Path, file: str | None) -> str | None:
    return str(folder / file) if file else file


def _apply_environment(settings: Settings, folder: Path) -> None:
    settings.prefix = os.environ.get("SENSIEVE_PREFIX") or settings.prefix
    settings.kafka.servers = os.environ.get("SENSIEVE_KAFKA") or settings.kafka.servers
    settings.kafka.sasl = os.environ.get("SENSIEVE_KAFKA_SASL") or settings.kafka.sasl
    settings.redis.url = os.environ.get("SENSIEVE_REDIS") or settings.redis.url
    settings.registry.url = os.environ.get("SENSIEVE_REGISTRY") or settings.registry.url

    override_access("KAFKA", settings.kafka, folder)
    override_access("REDIS", settings.redis, folder)
    override_access("REGISTRY", settings.registry, folder)
    for receiver in settings.receivers:
        override_access(receiver.kind, receiver, folder)

    tls = os.environ.get("SENSIEVE_KAFKA_TLS", "").lower()
    if tls in ("true", "1"):
        settings.kafka.tls = True
    elif tls in ("false", "0"):
        settings.kafka.tls = False
    elif tls:
        raise InputError("SENSIEVE_KAFKA_TLS must be true or false")


def _check_prefix(prefix: str) -> None:
    if not re.fullmatch(_PREFIX, prefix):
        raise InputError(
            f'the prefix "{prefix}" cannot start a topic name',
            fix="set SENSIEVE_PREFIX to letters, digits, dots, dashes and underscores",
        )


def _check_kafka_servers(servers: str) -> None:
    for server in servers.split(","):
        address = re.fullmatch(_HOST_AND_PORT, server.strip())
        if not address or not 1 <= int(address["port"]) <= HIGHEST_PORT:
            raise InputError("the Kafka address is not host:port", fix="set SENSIEVE_KAFKA, e.g. to 127.0.0.1:9092")


def _check_sources(settings: Settings) -> None:
    workers_topics = [f"{settings.prefix}.{name}" for name in WORKERS_TOPICS]
    for source in settings.sources:
        if source.topic in workers_topics:
            cause = f"{source.topic} is written by the workers, so it cannot be a source"
            raise InputError(cause, fix="name another topic")


def _read(path: Path) -> Settings:
    try:
        document = tomllib.loads(as_typed(path.read_bytes()))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}", fix="check --config") from None
    except UnicodeDecodeError:
        raise InputError(f"{path}: not UTF-8 text", fix="save it as UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None
    return _convert(document, str(path))


def _convert(document: Mapping[str, Any], label: str) -> Settings:
    try:
        return msgspec.convert(document, Settings)
    except msgspec.ValidationError as error:
        raise _reworded(_complaint_in(error), label) from None


def _complaint_in(error: msgspec.ValidationError) -> _Complaint:
    """Take msgspec's message apart. Its errors have no fields, so this function alone depends on its wording.

    A message is such as: Object contains unknown field `treshold` - at `$.sensors[1]`
    One that is worded otherwise is passed on whole, as `problem`.
    """
    problem, _, path = str(error).partition(" - at `$.")
    path = path.rstrip("`")

    def captured(pattern: str, text: str) -> str | None:
        found = re.fullmatch(pattern, text, re.DOTALL)
        return found.group(1) if found else None

    table, _, key = path.partition(".")
    section, _, _ = table.partition("[")
    item = captured(r"\w+\[(\d+)\]", table)
    return _Complaint(
        problem,
        path,
        section,
        item=None if item is None else int(item),
        key=key,
        unknown_key=captured(r"Object contains unknown field `(.*)`", problem),
        missing_key=captured(r"Object missing required field `(.*)`", problem),
        wrong_choice=captured(r"Invalid enum value (.*)", problem),
    )


def _reworded(complaint: _Complaint, label: str) -> InputError:
    """Return the error that says the same in the file's own terms."""
    place = _place_of(complaint)
    where = f"{label}: {place}" if place else label

    if complaint.unknown_key is not None:
        known = _class_of(complaint.section).__struct_fields__
        close = difflib.get_close_matches(complaint.unknown_key, known, n=1)
        fix = f'did you mean "{close[0]}"?' if close else f"the keys are {', '.join(known)}"
        return InputError(f'{where}: unknown key "{complaint.unknown_key}"', fix=fix)
    if complaint.missing_key is not None:
        return InputError(f'{where}: the key "{complaint.missing_key}" is needed')
    if complaint.wrong_choice is not None:
        choices = _choices(complaint.section, complaint.key)
        return InputError(f"{where}: {complaint.wrong_choice} is not one of {', '.join(choices)}")
    return InputError(f"{where}: {complaint.problem}")


def _place_of(complaint: _Complaint) -> str:
    """Return the place as a user would count it: sensors[1].threshold is "[[sensors]] rule 2 threshold"."""
    noun = _TABLE_NOUNS.get(complaint.section)
    if noun is None or complaint.item is None:
        return complaint.path
    return f"[[{complaint.section}]] {noun} {complaint.item + 1} {complaint.key}".strip()


def _class_of(section: str) -> Any:
    """Return the class of a section, or of each of its tables if it is a list. That of "" is `Settings`."""
    if not section:
        return Settings
    annotation = get_type_hints(Settings)[section]
    item_types = get_args(annotation)
    return item_types[0] if item_types else annotation


def _choices(section: str, key: str) -> list[str]:
    """Return the words that a key allows. Its type is a Literal, or a union with one."""
    annotation = get_type_hints(_class_of(section))[key]
    choices = []
    for part in get_args(annotation):
        choices += [word for word in (part, *get_args(part)) if isinstance(word, str)]
    return choices
