"""`sensieve check`: run the checks of `diagnostics/check`, print their findings, and fail if the workers would."""

import sys
from argparse import Namespace
from collections.abc import Callable, Iterable
from contextlib import closing
from functools import cache, partial

from rich.text import Text

from sensieve.cli.inputs import load_config, say
from sensieve.cli.output import plain, print_json, print_table
from sensieve.config import Config
from sensieve.core.errors import InputError, SensieveError
from sensieve.core.text import counted
from sensieve.diagnostics.check import checkpoints, kafka, redis, settings, sources
from sensieve.diagnostics.check.finding import Finding
from sensieve.kafka.cluster import Cluster
from sensieve.store.connection import Connection

STYLES = {"ok": "green", "warning": "yellow", "error": "bold red"}


def run(args: Namespace) -> None:
    """Print a table on a terminal, and JSON lines elsewhere. Fail on an error, and with `--strict` on a warning too."""
    findings = _check_everything(load_config(args))
    if sys.stdout.isatty() and not args.json:
        print_table(["status", "of", "finding"], [_row(finding) for finding in findings])
    else:
        print_json(findings)
    sys.stdout.flush()  # before the verdict, which goes to standard error

    errors = [finding for finding in findings if finding.status == "error"]
    warnings = [finding for finding in findings if finding.status == "warning"]
    counts = f"{counted(len(errors), 'error')} and {counted(len(warnings), 'warning')}"
    failures = errors + warnings if args.strict else errors
    if failures:
        first = failures[0]
        cause = f"{counts}; the first: {first.text}"
        raise SensieveError(cause, fix=first.fix)
    say(f"The workers can run: {counts}.")


def _check_everything(config: Config) -> list[Finding]:
    """Return the findings of all checks, but for those that need a server which has failed."""
    findings = list(settings.check(config))
    # Connecting can fail, so it is left to the first check that needs Redis.
    connect_to_redis = cache(lambda: Connection(config.settings))

    with closing(Cluster(config.settings)) as cluster:
        redis_works = _attempt("Redis", lambda: redis.check(connect_to_redis()), findings)
        kafka_works = _attempt("Kafka", lambda: kafka.check(cluster, config), findings)
        if kafka_works:
            for source in config.settings.sources:
                _attempt(f"source {source.topic}", partial(sources.check, source, cluster, config), findings)
        if kafka_works and redis_works:
            _attempt("checkpoints", lambda: checkpoints.check(cluster, connect_to_redis()), findings)
    return findings


def _attempt(subject: str, check: Callable[[], Iterable[Finding]], findings: list[Finding]) -> bool:
    """Add a check's findings to the list, and return whether it ran to its end.

    An error that stops the check becomes a finding too. A mistake in the settings ends the whole command.
    """
    try:
        findings.extend(check())
    except InputError:
        raise
    except SensieveError as error:
        findings.append(Finding("error", subject, error.cause, error.fix))
        return False
    return True


def _row(finding: Finding) -> list[str | Text]:
    status = plain(finding.status, STYLES[finding.status])
    text = plain(finding.text)
    if finding.fix:
        text += Text("\nFix: ", "bold") + plain(finding.fix)
    return [status, finding.subject, text]
