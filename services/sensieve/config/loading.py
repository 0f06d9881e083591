"""Where settings come from: defaults, then the TOML file, then the environment."""

import difflib
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_args, get_type_hints

import msgspec

from sensieve.config.settings import OWN_TOPICS, Access, Settings
from sensieve.core.errors import InputError
from sensieve.core.text import as_typed

DEFAULT_FILE = Path("sensieve.toml")


def load_settings(path: Path | None) -> Settings:
    """Read `path`, or `sensieve.toml` if there is one, and apply the environment."""
    if path is None and DEFAULT_FILE.exists():
        path = DEFAULT_FILE
    return _with_environment(Settings() if path is None else _read(path), path.parent if path else Path())


def settings_from(document: Mapping[str, Any]) -> Settings:
    """The same, from what such a file would hold."""
    return _with_environment(_convert(document, "config"), Path())


def _with_environment(settings: Settings, folder: Path) -> Settings:
    if settings.calendar:
        settings.calendar = str(folder / settings.calendar)
    for rule in settings.sensors:
        rule.curve = rule.curve and str(folder / rule.curve)
    settings.registry.url = os.environ.get("SENSIEVE_REGISTRY") or settings.registry.url
    settings.kafka.servers = os.environ.get("SENSIEVE_KAFKA") or settings.kafka.servers
    settings.redis.url = os.environ.get("SENSIEVE_REDIS") or settings.redis.url
    settings.prefix = os.environ.get("SENSIEVE_PREFIX") or settings.prefix
    for server, access in ("KAFKA", settings.kafka), ("REDIS", settings.redis), ("REGISTRY", settings.registry):
        override_access(server, access, folder)
    for receiver in settings.receivers:
        override_access(receiver.kind, receiver, folder)
        receiver.secret_file = receiver.secret_file and str(folder / receiver.secret_file)
    settings.kafka.sasl = os.environ.get("SENSIEVE_KAFKA_SASL") or settings.kafka.sasl
    if tls := os.environ.get("SENSIEVE_KAFKA_TLS", "").lower():
        if tls not in ("true", "false", "1", "0"):
            raise InputError("SENSIEVE_KAFKA_TLS must be true or false")
        settings.kafka.tls = tls in ("true", "1")
    # Kafka's own rule for topic names, with room for the suffixes.
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,200}", settings.prefix):
        raise InputError(
            f'the prefix "{settings.prefix}" cannot start a topic name; '
            "set SENSIEVE_PREFIX to letters, digits, dots, dashes and underscores"
        )
    for server in settings.kafka.servers.split(","):
        address = re.fullmatch(r"(?:[\w.-]+|\[[0-9a-fA-F:]+\]):(\d{1,5})", server.strip())
        if not address or not 0 < int(address[1]) < 2**16:
            raise InputError("the Kafka address is not host:port; set SENSIEVE_KAFKA, e.g. to 127.0.0.1:9092")
    for source in settings.sources:
        if source.topic in (f"{settings.prefix}.{name}" for name in OWN_TOPICS[1:]):
            raise InputError(f"{source.topic} is written by the workers, so it cannot be a source; name another topic")
    return settings


def override_access(server: str, access: Access, folder: Path = Path()) -> None:
    """A file named in the configuration is looked for beside it."""
    for key in Access.__struct_fields__:
        if value := os.environ.get(f"SENSIEVE_{server}_{key}".upper()):
            setattr(access, key, value)
        elif key.endswith("_file") and (value := getattr(access, key)):
            setattr(access, key, str(folder / value))


def _read(path: Path) -> Settings:
    try:
        document = tomllib.loads(as_typed(path.read_bytes()))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check --config") from None
    except UnicodeDecodeError:
        raise InputError(f"{path}: not UTF-8 text; save it as UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None
    return _convert(document, str(path))


def _convert(document: Mapping[str, Any], label: str) -> Settings:
    try:
        return msgspec.convert(document, Settings)
    except msgspec.ValidationError as error:
        raise InputError(f"{label}: {_explain(str(error))}") from None


def _explain(message: str) -> str:
    """Reword msgspec's message in the file's own terms."""
    problem, _, place = message.partition(" - at `$.")
    place = place.rstrip("`")
    unknown = re.fullmatch(r"Object contains unknown field `(.*)`", problem, re.DOTALL)
    if unknown:
        known = _section(place).__struct_fields__
        close = difflib.get_close_matches(unknown[1], known, n=1)
        cure = f'did you mean "{close[0]}"?' if close else f"the keys are {', '.join(known)}"
        problem = f'unknown key "{unknown[1]}"; {cure}'
    problem = re.sub(r"Object missing required field `(.*)`", r'the key "\1" is needed', problem)
    if choices := re.fullmatch(r"Invalid enum value (.*)", problem, re.DOTALL):
        problem = f"{choices[1]} is not one of {', '.join(_choices(place))}"
    place = re.sub(r"^(\w+)\[(\d+)\]\.?", _name_table, place).strip()
    return f"{place}: {problem}" if place else problem


def _section(place: str) -> Any:
    section = get_type_hints(Settings)[re.split(r"[.\[]", place)[0]] if place else Settings
    return (get_args(section) or (section,))[0]


def _choices(place: str) -> list[str]:
    kind = get_type_hints(_section(place))[place.rpartition(".")[2]]
    return [each for part in get_args(kind) for each in (part, *get_args(part)) if isinstance(each, str)]


def _name_table(found: re.Match[str]) -> str:
    noun = {"sensors": "rule", "machines": "rule", "sources": "source", "receivers": "receiver"}.get(found[1])
    return f"[[{found[1]}]] {noun} {int(found[2]) + 1} " if noun else found[0]
