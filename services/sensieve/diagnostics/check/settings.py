"""Settings that are valid, and still unlikely to be meant."""

from collections.abc import Iterator

from sensieve.config import Config
from sensieve.core.text import counted
from sensieve.diagnostics.check.finding import Finding


def check(config: Config) -> Iterator[Finding]:
    """Yield a summary of the configuration, and a warning for each `[[sensors]]` rule that an earlier one hides."""
    rules = config.settings.sensors
    summary = f"valid, with {counted(len(rules), 'rule')}"
    if config.table:
        summary += f" and {counted(len(config.table), 'listed sensor')}"
    yield Finding("ok", "configuration", summary)

    for number, rule in enumerate(rules, start=1):
        for earlier_number, earlier in enumerate(rules[: number - 1], start=1):
            if earlier.match in ("*", rule.match):
                text = f'rule {number} ("{rule.match}") never applies, since rule {earlier_number} matches first'
                yield Finding("warning", "configuration", text, fix="put the narrower rule first")
                break
