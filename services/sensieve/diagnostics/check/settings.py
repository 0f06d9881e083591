"""Settings that are valid, and still unlikely to be meant."""

from collections.abc import Iterator

from sensieve.config import Config
from sensieve.core.text import counted
from sensieve.diagnostics.check.finding import Finding


def check(config: Config) -> Iterator[Finding]:
    rules = config.settings.sensors
    listed = f" and {counted(len(config.table), 'listed sensor')}" if config.table else ""
    yield Finding("ok", "configuration", f"valid, with {counted(len(rules), 'rule')}{listed}")
    for number, rule in enumerate(rules):
        if covering := [n for n, earlier in enumerate(rules[:number]) if earlier.match in ("*", rule.match)]:
            text = f'rule {number + 1} ("{rule.match}") never applies, since rule {covering[0] + 1} matches first'
            yield Finding("warning", "configuration", text, "put the narrower rule first")
