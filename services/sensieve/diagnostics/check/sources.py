"""What the workers would make of each source's latest records."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import closing

from sensieve.config import Config
from sensieve.config.settings import Source
from sensieve.core.text import counted
from sensieve.core.times import rfc3339
from sensieve.diagnostics.check.finding import Finding
from sensieve.formats.streams.decoders import decoder_for
from sensieve.kafka.cluster import Cluster
from sensieve.kafka.librdkafka_clients import Reader
from sensieve.kafka.types import PartitionId
from sensieve.protocol.records import Batch, Records
from sensieve.worker.content_role import cure_for_strays
from sensieve.worker.rekeying.relay import GROUP

SAMPLE_RECORDS = 1000
FEWEST_PER_LANE = 10


def check(source: Source, cluster: Cluster, config: Config) -> Iterator[Finding]:
    subject = f"source {source.topic}"
    decode = decoder_for(source, config)
    with closing(Cluster(config.settings, prefixed=False)) as outside:
        topics = outside.describe(outside.matching(source))
        if not topics:
            if source.topic != config.settings.published:  # which the workers create
                text = "no such topic, or this user may not see it"
                yield Finding("warning" if source.rekey else "error", subject, text, "check its name and its ACLs")
            return
        lanes = [PartitionId(name, number) for name, topic in topics.items() for number in range(topic.partitions)]
        sample = [(records, decode(records)) for records in _latest(outside, cluster.name(GROUP), lanes)]
    total = sum(len(records.offsets) for records, _ in sample)
    homes: dict[str, set[tuple[str, int]]] = defaultdict(set)
    for records, decoded in sample:
        for sensor_id in decoded.batch.ids:
            homes[sensor_id].add((records.topic, records.partition))
    problems = [problem for _, decoded in sample for problem in decoded.problems.values()]
    latest = f"{counted(len(topics), 'topic')}; of the latest {counted(total, 'record')}"
    if problems:
        text = f"{latest}, {len(problems):,} would be rejected, such as: {problems[0]}"
        yield Finding("warning", subject, text, f'check format = "{source.format}" and the mapping')
    if batch := next((decoded.batch for _, decoded in reversed(sample) if len(decoded.batch)), None):
        example = f'"{batch.ids[-1]}" = {batch.value[-1]:g} at {rfc3339(batch.time[-1])}'
        context = ", ".join(f"{key}={value}" for key, value in (batch.context_at(-1) or {}).items())
        text = f"{latest}, {counted(len(homes), 'sensor')}, such as {example}{f' with {context}' if context else ''}"
        yield Finding("ok", subject, text)
    elif not total:
        yield Finding("ok", subject, f"{counted(len(topics), 'topic')}, with no records yet")
    elif not problems:
        example = (sample[-1][0].values[-1] or b"")[:200].decode(errors="replace")
        yield Finding("warning", subject, f"{latest}, none holds a reading; one is {example}", "check its values")
    if merged := _merged(decoded.batch for _, decoded in sample):
        text = f'the sensor "{merged}" has several values at one time, and all but the first would be skipped'
        yield Finding("warning", subject, text, 'name what tells them apart in sensor, as in "{device}/{kind}"')
    if not source.rekey and (stray := next((name for name, places in homes.items() if len(places) > 1), None)):
        text = f'the sensor "{stray}" is in {len(homes[stray])} partitions'
        yield Finding("warning", subject, text, cure_for_strays(config.settings))


def _merged(batches: Iterable[Batch]) -> str | None:
    first: dict[tuple[str, int], float] = {}
    for batch in batches:
        for code, stamp, value in zip(batch.sensor.tolist(), batch.time.tolist(), batch.value.tolist(), strict=True):
            if not math.isnan(value) and first.setdefault((batch.ids[code], stamp), value) != value:
                return str(batch.ids[code])
    return None


def _latest(cluster: Cluster, group: str, lanes: list[PartitionId]) -> Iterator[Records]:
    starts = cluster.starts_of(lanes)
    ends = cluster.ends_of(lanes)
    each = max(SAMPLE_RECORDS // len(lanes), FEWEST_PER_LANE)
    with closing(Reader(cluster, group)) as reader:
        yield from reader.scan({lane: range(max(starts[lane], ends[lane] - each), ends[lane]) for lane in lanes})
