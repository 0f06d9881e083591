"""What the workers would make of each source's latest records."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing

from sensieve.config import Config
from sensieve.config.settings import Source
from sensieve.core.text import counted
from sensieve.core.times import rfc3339
from sensieve.diagnostics.check.finding import Finding
from sensieve.formats.streams.decoders import decoder_for
from sensieve.kafka.cluster import Cluster
from sensieve.kafka.librdkafka_clients import Reader
from sensieve.kafka.types import PartitionId, Topic
from sensieve.protocol.records import Batch, Records
from sensieve.worker.content_role import cure_for_strays
from sensieve.worker.rekeying.relayed_source import GROUP

SAMPLE_RECORDS = 1000  # shared among the source's partitions
FEWEST_PER_PARTITION = 10
BYTES_QUOTED = 200


class _Sample:
    """What the latest records of a source came to."""

    def __init__(self, topic_count: int) -> None:
        self.topic_count = topic_count
        self.record_count = 0
        self.last_record = b""
        self.batches: list[Batch] = []  # none of them empty
        self.problems: list[object] = []  # one for each record that would be rejected
        self.partitions_of: dict[str, set[PartitionId]] = defaultdict(set)  # by sensor

    def add(self, records: Records, batch: Batch, problems: Iterable[object]) -> None:
        self.record_count += len(records.offsets)
        self.last_record = records.values[-1] or b""
        self.problems.extend(problems)
        if len(batch) > 0:
            self.batches.append(batch)
        for sensor_id in batch.ids:
            self.partitions_of[sensor_id].add(PartitionId(records.topic, records.partition))


def check(source: Source, cluster: Cluster, config: Config) -> Iterator[Finding]:
    """Decode the source's latest records as a worker would, and yield findings on the outcome. It commits nothing."""
    subject = f"source {source.topic}"
    decode = decoder_for(source, config)
    with closing(Cluster(config.settings, prefixed=False)) as unprefixed:
        topics = unprefixed.describe(unprefixed.matching(source))
        if not topics:
            if source.topic != config.settings.published_topic:  # which the workers create
                text = "no such topic, or this user may not see it"
                yield Finding("warning" if source.rekey else "error", subject, text, fix="check its name and its ACLs")
            return

        sample = _Sample(len(topics))
        for records in _latest_records(unprefixed, cluster.name(GROUP), topics):
            decoded = decode(records)
            sample.add(records, decoded.batch, decoded.problems.values())

    yield from _check_decoding(subject, source, sample)

    merged_sensor = _sensor_with_several_values_at_once(sample.batches)
    if merged_sensor:
        text = f'the sensor "{merged_sensor}" has several values at one time, and all but the first would be skipped'
        yield Finding("warning", subject, text, fix='name what tells them apart in sensor, as in "{device}/{kind}"')

    if not source.rekey:
        for sensor_id, partitions in sample.partitions_of.items():
            if len(partitions) > 1:
                text = f'the sensor "{sensor_id}" is in {len(partitions)} partitions'
                yield Finding("warning", subject, text, fix=cure_for_strays(config.settings))
                break


def _latest_records(cluster: Cluster, group: str, topics: Mapping[str, Topic]) -> Iterator[Records]:
    partitions = []
    for name, topic in topics.items():
        partitions += [PartitionId(name, number) for number in range(topic.partitions)]
    starts = cluster.starts_of(partitions)
    ends = cluster.ends_of(partitions)

    per_partition = max(SAMPLE_RECORDS // len(partitions), FEWEST_PER_PARTITION)
    spans = {}
    for partition in partitions:
        first = max(starts[partition], ends[partition] - per_partition)
        spans[partition] = range(first, ends[partition])
    with closing(Reader(cluster, group)) as reader:
        yield from reader.scan(spans)


def _check_decoding(subject: str, source: Source, sample: _Sample) -> Iterator[Finding]:
    """Yield how many records would be rejected, if any, and an example of what the others give."""
    topics = counted(sample.topic_count, "topic")
    if sample.record_count == 0:
        yield Finding("ok", subject, f"{topics}, with no records yet")
        return

    opening = f"{topics}; of the latest {counted(sample.record_count, 'record')}"
    if sample.problems:
        text = f"{opening}, {len(sample.problems):,} would be rejected, such as: {sample.problems[0]}"
        yield Finding("warning", subject, text, fix=f'check format = "{source.format}" and the mapping')

    if sample.batches:
        sensors = counted(len(sample.partitions_of), "sensor")
        yield Finding("ok", subject, f"{opening}, {sensors}, such as {_describe_last_reading(sample.batches[-1])}")
    elif not sample.problems:
        example = sample.last_record[:BYTES_QUOTED].decode(errors="replace")
        yield Finding("warning", subject, f"{opening}, none holds a reading; one is {example}", fix="check its values")


def _describe_last_reading(batch: Batch) -> str:
    sensor_id = batch.ids[batch.sensor[-1]]
    text = f'"{sensor_id}" = {batch.value[-1]:g} at {rfc3339(batch.time[-1])}'
    context = batch.context_at(-1)
    if context:
        text += " with " + ", ".join(f"{key}={value}" for key, value in context.items())
    return text


def _sensor_with_several_values_at_once(batches: Iterable[Batch]) -> str | None:
    """Return a sensor that has different values for one time, as when a mapping gives two series the same id."""
    first_values: dict[tuple[str, int], float] = {}
    for batch in batches:
        for index, time, value in zip(batch.sensor.tolist(), batch.time.tolist(), batch.value.tolist(), strict=True):
            if math.isnan(value):
                continue
            sensor_id: str = batch.ids[index]
            first_value = first_values.setdefault((sensor_id, time), value)
            if value != first_value:
                return sensor_id
    return None
