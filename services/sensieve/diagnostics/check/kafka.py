"""Whether Kafka lets the workers in, and would keep their records."""

from collections.abc import Iterator, Mapping
from typing import Any

from kafka.admin import ConfigResource, ConfigResourceType
from kafka.errors import KafkaError

from sensieve.config import Config
from sensieve.core.text import counted
from sensieve.core.times import DAY, format_duration, parse_duration
from sensieve.diagnostics.check.finding import Finding
from sensieve.kafka.cluster import Cluster
from sensieve.worker.topics import topics_for

# What the workers do with each topic, in the words of Kafka's ACLs.
OPERATIONS_NEEDED = {
    "readings": {"READ"},
    "published": {"READ"},
    "candidates": {"READ", "WRITE"},
    "alerts": {"READ", "WRITE"},
    "rejected": {"WRITE"},
    "cleansed": {"WRITE"},
}
INPUT_TOPICS = ("readings", "published")
LARGEST_OUTPUT = 1_000_000  # bytes in a batch that a worker sends
SHORTEST_RETENTION = DAY
MILLISECOND = 1000  # Kafka's unit of time in ours

TopicDescription = Mapping[str, Any]  # as kafka-python's `describe_topics` gives it


def check(cluster: Cluster, config: Config) -> Iterator[Finding]:
    """Yield findings on the connection, the broker's settings and each topic. This fills in `cluster.topics`."""
    with cluster.admin() as admin:
        brokers = admin.describe_cluster()["brokers"]
        yield from _check_connection(cluster, len(brokers))
        broker_settings = _settings_of(admin, ConfigResourceType.BROKER, str(brokers[0]["broker_id"]))
    yield from _check_session_timeout(config.settings.kafka.session_timeout, broker_settings)

    cluster.topics = cluster.describe(topics_for(config))
    for topic in topics_for(config):
        is_a_sources_own = topic == "readings" and config.settings.in_place
        if topic in cluster.topics:
            yield from _check_topic(cluster, topic, len(brokers))
        elif not is_a_sources_own:  # which the check of that source reports as missing
            partitions = counted(config.settings.kafka.partitions, "partition")
            yield Finding("ok", cluster.name(topic), f"missing; the workers will create it with {partitions}")


def _check_connection(cluster: Cluster, broker_count: int) -> Iterator[Finding]:
    security = cluster.security
    details = [counted(broker_count, "broker")]
    if security.tls:
        details.append("TLS")
    if security.sasl:
        details.append(security.sasl)
    yield Finding("ok", "Kafka", f"connected to {','.join(cluster.servers)} ({', '.join(details)})")

    if security.sasl == "PLAIN" and not security.tls:
        yield Finding("warning", "Kafka", "PLAIN sends the password as it is", fix="set kafka.tls = true, or use SCRAM")


def _check_session_timeout(wanted: str, broker_settings: Mapping[str, str]) -> Iterator[Finding]:
    shortest = int(broker_settings.get("group.min.session.timeout.ms") or 0) * MILLISECOND
    if parse_duration(wanted) < shortest:
        text = f"a session timeout of {wanted} is below its group.min.session.timeout.ms"
        yield Finding("error", "Kafka", text, fix=f"set kafka.session_timeout to {format_duration(shortest)} or more")


def _check_topic(cluster: Cluster, topic: str, broker_count: int) -> list[Finding]:
    """Return the problems of an existing topic, or one finding that it is fine."""
    name = cluster.name(topic)
    with cluster.admin() as admin:
        [description] = admin.describe_topics([name])
        settings = _settings_of(admin, ConfigResourceType.TOPIC, name)

    problems = [
        *_check_access(topic, description),
        *_check_durability(description, settings, broker_count),
        *_check_what_is_kept(topic, name, settings),
    ]
    if problems:
        return problems

    partitions = counted(cluster.partitions(topic), "partition")
    replicas = counted(_fewest_replicas(description), "replica")
    text = f"{partitions}, {replicas} of each"
    if not settings:
        text += "; its settings are hidden from this user"
    return [Finding("ok", name, text)]


def _check_access(topic: str, description: TopicDescription) -> Iterator[Finding]:
    name = description["name"]
    needed = OPERATIONS_NEEDED[topic]
    allowed = set(description.get("authorized_operations") or needed)  # a broker need not say
    denied = sorted(needed - allowed)
    if denied:
        text = f"this user may not {' and '.join(denied).lower()} it"
        yield Finding("error", name, text, fix="grant the ACLs in docs/operating/security.md")

    leaderless = [str(each["partition_index"]) for each in description["partitions"] if each["leader_id"] < 0]
    if leaderless:
        text = f"no leader for partition {', '.join(leaderless)}"
        yield Finding("error", name, text, fix="start the brokers that hold them")


def _check_durability(
    description: TopicDescription, settings: Mapping[str, str], broker_count: int
) -> Iterator[Finding]:
    name = description["name"]
    replicas = _fewest_replicas(description)
    if replicas < min(broker_count, 2):
        text = "one replica: a lost disk loses its records"
        yield Finding("warning", name, text, fix="raise its replication factor to 3")
    if replicas >= 3 and settings.get("min.insync.replicas") == "1":
        yield Finding("warning", name, "one replica alone may confirm a record", fix="set min.insync.replicas=2")
    if settings.get("unclean.leader.election.enable") == "true":
        text = "a replica that is behind may become the leader, which loses confirmed records"
        yield Finding("warning", name, text, fix="set unclean.leader.election.enable=false")


def _check_what_is_kept(topic: str, name: str, settings: Mapping[str, str]) -> Iterator[Finding]:
    """Yield the problems with compaction, with retention and with the size of records."""
    if "compact" in settings.get("cleanup.policy", ""):
        text = "compaction keeps only each key's last record, and refuses those with no key"
        yield Finding("error" if topic == "candidates" else "warning", name, text, fix="set cleanup.policy=delete")

    retention = int(settings.get("retention.ms", -1)) * MILLISECOND  # negative for no limit
    if topic != "rejected" and 0 <= retention < SHORTEST_RETENTION:
        text = f"keeps records for {format_duration(retention)}, so a longer outage loses some"
        yield Finding("warning", name, text, fix=f"set retention.ms to {SHORTEST_RETENTION // MILLISECOND} or more")

    largest_allowed = int(settings.get("max.message.bytes", LARGEST_OUTPUT))
    if topic not in INPUT_TOPICS and largest_allowed < LARGEST_OUTPUT:
        text = "refuses the largest records that are sent"
        yield Finding("error", name, text, fix=f"set max.message.bytes={LARGEST_OUTPUT}")


def _settings_of(admin: Any, kind: Any, name: str) -> dict[str, str]:
    """Return the settings of a broker or a topic. There are none if this user may not see them."""
    try:
        answer = admin.describe_configs([ConfigResource(kind, name)], config_filter="all")
    except KafkaError:
        return {}
    entries = answer.get(kind.name.lower(), {}).get(name, {})
    return {key: entry["value"] for key, entry in entries.items()}


def _fewest_replicas(description: TopicDescription) -> int:
    return min(len(partition["replica_nodes"]) for partition in description["partitions"])
