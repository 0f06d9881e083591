from argparse import Namespace

from sensieve import detectors
from sensieve.cli.inputs import load_config, open_readings, say, with_progress
from sensieve.config.settings import Settings
from sensieve.core.errors import InputError
from sensieve.core.text import counted
from sensieve.kafka.cluster import Cluster
from sensieve.kafka.publish_and_tail import publish


def run(args: Namespace) -> None:
    config = load_config(args)
    _check_readers(config.settings)
    readings = open_readings(args, config)
    cluster = Cluster(config.settings)
    cleanses = [detectors.build(rule).cleanses for rule in config.rules]
    sent = publish(
        cluster,
        config,
        with_progress(readings, "Publishing"),
        {name for name in readings.ids if cleanses[config.rule_index(name)]},
    )
    missing = f" Skipped: {len(readings) - sent:,} missing." if sent < len(readings) else ""
    say(f"Published {counted(sent, 'reading')} to {cluster.name('published')}.{missing}")


def _check_readers(settings: Settings) -> None:
    source = settings.in_place or settings.source_of(settings.published)
    if source and (source.topic, source.format) != (settings.published, "sensieve"):
        raise InputError(
            f"the workers would not read these: [[sources]] has them read {source.format} from {source.topic}; "
            "use sensieve train for a history, or publish under another prefix"
        )
