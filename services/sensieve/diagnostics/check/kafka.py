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

NEEDED = {
    "readings": {"READ"},
    "published": {"READ"},
    "candidates": {"READ", "WRITE"},
    "alerts": {"READ", "WRITE"},
    "rejected": {"WRITE"},
    "cleansed": {"WRITE"},
}
LARGEST_OUTPUT = 1_000_000  # bytes in a batch
SHORTEST_RETENTION = DAY


def check(cluster: Cluster, config: Config) -> Iterator[Finding]:
    security = cluster.security
    settings = config.settings
    with cluster.admin() as admin:
        brokers = admin.describe_cluster()["brokers"]
        how = ", ".join(filter(None, [counted(len(brokers), "broker"), "TLS" if security.tls else "", security.sasl]))
        yield Finding("ok", "Kafka", f"connected to {','.join(cluster.servers)} ({how})")
        if security.sasl == "PLAIN" and not security.tls:
            yield Finding("warning", "Kafka", "PLAIN sends the password as it is", "set kafka.tls = true, or use SCRAM")
        broker = _settings(admin, ConfigResourceType.BROKER, str(brokers[0]["broker_id"]))
    least = int(broker.get("group.min.session.timeout.ms") or 0) * 1000
    wanted = settings.kafka.session_timeout
    if parse_duration(wanted) < least:
        text = f"a session timeout of {wanted} is below its group.min.session.timeout.ms"
        yield Finding("error", "Kafka", text, f"set kafka.session_timeout to {format_duration(least)} or more")

    cluster.topics = cluster.describe(topics_for(config))
    for topic in topics_for(config):
        name = cluster.name(topic)
        if topic not in cluster.topics and topic == "readings" and settings.in_place:
            continue  # its source's check tells
        if topic not in cluster.topics:
            yield Finding(
                "ok",
                name,
                f"missing; the workers will create it with {counted(settings.kafka.partitions, 'partition')}",
            )
            continue
        with cluster.admin() as admin:
            [described], options = admin.describe_topics([name]), _settings(admin, ConfigResourceType.TOPIC, name)
        size = f"{counted(cluster.partitions(topic), 'partition')}, {counted(_copies(described), 'replica')} of each"
        problems = [
            *_access(topic, described),
            *_durability(described, options, len(brokers)),
            *_keeping(topic, name, options),
        ]
        yield from problems or [
            Finding("ok", name, size + ("" if options else "; its settings are hidden from this user"))
        ]


def _settings(admin: Any, kind: Any, name: str) -> dict[str, str]:
    """Nothing if this user may not see them."""
    try:
        found = admin.describe_configs([ConfigResource(kind, name)], config_filter="all")
    except KafkaError:
        return {}
    return {key: entry["value"] for key, entry in found.get(kind.name.lower(), {}).get(name, {}).items()}


def _copies(described: Mapping[str, Any]) -> int:
    return min(len(partition["replica_nodes"]) for partition in described["partitions"])


def _access(topic: str, described: Mapping[str, Any]) -> Iterator[Finding]:
    name = described["name"]
    allowed = set(described.get("authorized_operations") or NEEDED[topic])
    if denied := " and ".join(sorted(NEEDED[topic] - allowed)).lower():
        yield Finding("error", name, f"this user may not {denied} it", "grant the ACLs in docs/operating/security.md")
    if offline := [str(each["partition_index"]) for each in described["partitions"] if each["leader_id"] < 0]:
        yield Finding(
            "error", name, f"no leader for partition {', '.join(offline)}", "start the brokers that hold them"
        )


def _durability(described: Mapping[str, Any], options: Mapping[str, str], brokers: int) -> Iterator[Finding]:
    name = described["name"]
    copies = _copies(described)
    if copies < min(brokers, 2):
        yield Finding(
            "warning", name, "one replica: a lost disk loses its records", "raise its replication factor to 3"
        )
    if copies >= 3 and options.get("min.insync.replicas") == "1":
        yield Finding("warning", name, "one replica alone may confirm a record", "set min.insync.replicas=2")
    if options.get("unclean.leader.election.enable") == "true":
        text = "a replica that is behind may become the leader, which loses confirmed records"
        yield Finding("warning", name, text, "set unclean.leader.election.enable=false")


def _keeping(topic: str, name: str, options: Mapping[str, str]) -> Iterator[Finding]:
    if "compact" in options.get("cleanup.policy", ""):
        text = "compaction keeps only each key's last record, and refuses those with no key"
        yield Finding("error" if topic == "candidates" else "warning", name, text, "set cleanup.policy=delete")
    if 0 <= (retention := int(options.get("retention.ms", -1)) * 1000) < SHORTEST_RETENTION and topic != "rejected":
        text = f"keeps records for {format_duration(retention)}, so a longer outage loses some"
        yield Finding("warning", name, text, f"set retention.ms to {SHORTEST_RETENTION // 1000} or more")
    if (
        topic not in ("readings", "published")
        and int(options.get("max.message.bytes", LARGEST_OUTPUT)) < LARGEST_OUTPUT
    ):
        yield Finding(
            "error", name, "refuses the largest records that are sent", f"set max.message.bytes={LARGEST_OUTPUT}"
        )
