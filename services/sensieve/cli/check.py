import sys
from argparse import Namespace
from collections.abc import Callable, Iterable
from contextlib import closing
from functools import cache, partial

from rich.text import Text

from sensieve.cli.inputs import load_config, say
from sensieve.cli.output import plain, print_json, print_table
from sensieve.core.errors import InputError, SensieveError
from sensieve.core.text import counted
from sensieve.diagnostics.check import checkpoints, kafka, redis, settings, sources
from sensieve.diagnostics.check.finding import Finding
from sensieve.kafka.cluster import Cluster
from sensieve.store.connection import Connection

STYLES = {"ok": "green", "warning": "yellow", "error": "bold red"}


def run(args: Namespace) -> None:
    config = load_config(args)
    findings = list(settings.check(config))

    def attempt(subject: str, check: Callable[[], Iterable[Finding]]) -> bool:
        try:
            findings.extend(check())
        except InputError:
            raise
        except SensieveError as error:
            text, _, fix = str(error).partition("; ")
            findings.append(Finding("error", subject, text, fix or None))
            return False
        return True

    with closing(Cluster(config.settings)) as cluster:
        connection = cache(lambda: Connection(config.settings))
        has_redis = attempt("Redis", lambda: redis.check(connection()))
        has_kafka = attempt("Kafka", lambda: kafka.check(cluster, config))
        for source in config.settings.sources if has_kafka else ():
            attempt(f"source {source.topic}", partial(sources.check, source, cluster, config))
        if has_kafka and has_redis:
            attempt("checkpoints", lambda: checkpoints.check(cluster, connection()))

    if sys.stdout.isatty() and not args.json:
        print_table(["status", "of", "finding"], [_row(finding) for finding in findings])
    else:
        print_json(findings)
    sys.stdout.flush()
    errors, warnings = ([each for each in findings if each.status == status] for status in ("error", "warning"))
    counts = f"{counted(len(errors), 'error')} and {counted(len(warnings), 'warning')}"
    if failed := errors + warnings * args.strict:
        raise SensieveError(f"{counts}; the first: {'; '.join(filter(None, [failed[0].text, failed[0].fix]))}")
    say(f"The workers can run: {counts}.")


def _row(finding: Finding) -> list[str | Text]:
    text = plain(finding.text) + (Text("\nFix: ", "bold") + plain(finding.fix) if finding.fix else "")
    return [plain(finding.status, STYLES[finding.status]), finding.subject, text]
