"""`sensieve publish`: send the readings in files to Kafka."""

from argparse import Namespace

from sensieve import detectors
from sensieve.cli.inputs import load_config, open_readings, say, with_progress
from sensieve.config import Config
from sensieve.config.settings import Settings
from sensieve.core.errors import InputError
from sensieve.core.text import counted
from sensieve.kafka.cluster import Cluster
from sensieve.kafka.publish_and_tail import publish


def run(args: Namespace) -> None:
    """Publish the files, and say how many readings were sent."""
    config = load_config(args)
    _check_workers_would_read(config.settings)
    readings = open_readings(args, config)
    cluster = Cluster(config.settings)
    sent = publish(cluster, config, with_progress(readings, "Publishing"), _cleansed_sensors(readings.ids, config))

    message = f"Published {counted(sent, 'reading')} to {cluster.name('published')}."
    if sent < len(readings):
        message += f" Skipped: {len(readings) - sent:,} missing."
    say(message)


def _cleansed_sensors(ids: list[str], config: Config) -> set[str]:
    """Return the sensors whose detectors fill in missing values, so that their missing readings must be sent too."""
    rule_cleanses = [detectors.build(rule).cleanses for rule in config.rules]
    return {sensor_id for sensor_id in ids if rule_cleanses[config.rule_index(sensor_id)]}


def _check_workers_would_read(settings: Settings) -> None:
    """Raise InputError if a source has the workers read another topic or format than this command writes."""
    source = settings.in_place or settings.source_of(settings.published_topic)
    if not source:
        return
    if source.topic != settings.published_topic or source.format != "sensieve":
        raise InputError(
            f"the workers would not read these: [[sources]] has them read {source.format} from {source.topic}",
            fix="use sensieve train for a history, or publish under another prefix",
        )
