"""Which topics a configuration needs."""

from sensieve import detectors
from sensieve.config import Config


def topics_for(config: Config) -> list[str]:
    """Return the short names of the topics that the workers use, as `Cluster` takes them."""
    settings = config.settings
    topics = ["readings", "candidates", "alerts", "rejected"]
    if detectors.any_cleanses(config):
        topics.append("cleansed")
    if settings.input_topic != settings.published_topic and not settings.in_place:
        topics.append("published")
    return topics
