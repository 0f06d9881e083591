"""A million sensors, latency, and a long run: python benchmarks/scale.py [million|latency|soak]..."""

import gc
import os
import socket
import sys
import threading
import time

import msgspec
import numpy as np
from confluent_kafka import OFFSET_BEGINNING, Consumer, TopicPartition

import rig
import speed
from rig import CPU, PARTITIONS
from sensieve.core.times import SECOND, from_rfc3339
from speed import LEARNING, SENSORS

MEMORY = "process_resident_memory_bytes"
WARM_UP, MEASURED = 110, 40  # readings of each of the million
LIVE_CADENCE = SECOND // 10
SLICES = 10  # of a tick, sent at even intervals


def saved(bench, content, readings):
    """Its metrics, once its checkpoints hold all these readings."""
    content.until("readings_total", readings)
    while bench.checkpointed("content") < bench.records_in("readings"):
        time.sleep(0.25)
    return content.until("readings_total", readings)


def million(bench, sensors=1_000_000):
    few = speed.top_rate(bench)[0]
    topic, meters = bench.begin(), rig.Meters(sensors)
    with bench.start("content") as content:
        bench.fill(topic, meters, range(WARM_UP), "arrays")
        saved(bench, content, sensors * WARM_UP)
        print(f"learning: peak {content.peak_bytes() / 1e9:.2f} GB, {content.joins()} join", flush=True)
        content.child.kill()
    memory = bench.redis.info("memory")
    print(f"Redis: {memory['used_memory'] / 1e9:.2f} GB, peak {memory['used_memory_peak'] / 1e9:.2f} GB", flush=True)

    bench.fill(topic, meters, range(WARM_UP, tick := WARM_UP + MEASURED))
    began = time.monotonic()
    with bench.start("content") as content:
        before, stored = content.until("sensors", sensors, 0.1), bench.redis_seconds()
        print(f"recovered in {time.monotonic() - began:.1f} s", flush=True)
        began, after = time.monotonic(), content.until("readings_total", readings := sensors * MEASURED)
        count, written = (after[name] - before[name] for name in ("readings_total", "checkpoint_bytes_total"))
        cost, in_redis = 1e6 * (after[CPU] - before[CPU]) / count, 1e6 * (bench.redis_seconds() - stored) / count
        print(f"{cost:.2f} µs a reading, {cost / few:.2f} times the {few:.2f} of {SENSORS:,}; Redis {in_redis:.2f} µs")
        print(f"{count / (time.monotonic() - began):,.0f} a second, {written / 1e9:.1f} GB of checkpoints", flush=True)
        for changed in 100, 10_000:
            before, values = saved(bench, content, readings), meters.values(tick)
            bench.send(topic, meters.records(tick, values=values, part=slice(None, None, sensors // changed)))
            bench.producer.flush()
            after, tick = saved(bench, content, readings := readings + changed), tick + 1
            written = after["checkpoint_bytes_total"] - before["checkpoint_bytes_total"]
            print(f"{changed:,} sensors changed: {written / 1e6:.1f} MB", flush=True)
        print(
            f"peak {content.peak_bytes() / 1e9:.2f} GB, {content.joins()} join, {after['recoveries_total']} recoveries"
        )
    with bench.start("context") as context:
        idle = context.until("partitions", 1, 0.02)[CPU]
        found = context.until("records_total", bench.records_in("candidates"))
        print(f"context: {1e6 * (found[CPU] - idle) / sensors / (tick - 2 - 100):.2f} µs a scored reading,", end=" ")
        print(f"{found['sensors']:,.0f} sensors, peak {context.peak_bytes() / 1e9:.2f} GB", end=", ")
        context.stop()
    print(f"{(bench.redis.info('memory')['used_memory'] - memory['used_memory']) / 1e9:.2f} GB in Redis")


class Listener(threading.Thread):
    """Notes when each firing alert can be read."""

    def __init__(self, topic):
        super().__init__(daemon=True)
        self.heard, self._closing = {}, False
        settings = {"bootstrap.servers": os.environ["SENSIEVE_KAFKA"], "group.id": topic, "enable.auto.commit": False}
        self._consumer = Consumer(settings)
        self._consumer.assign([TopicPartition(topic, number, OFFSET_BEGINNING) for number in range(PARTITIONS)])
        self.start()

    def run(self):
        while not self._closing:
            if (message := self._consumer.poll(1)) and not message.error():
                alert = msgspec.json.decode(message.value())
                if alert["status"] == "firing":
                    tick = (from_rfc3339(alert["raised_at"]) - rig.MONDAY) // LIVE_CADENCE
                    self.heard[alert["sensor_id"], tick] = time.monotonic()
        self._consumer.close()

    def close(self):
        self._closing = True
        self.join()


def with_spikes(topic, meters, ticks):
    """For each tick: the sensor that has a spike, the number of its slice, and a request for each slice."""
    size = meters.count // PARTITIONS // SLICES
    for tick in ticks:
        values, odd = meters.values(tick), tick * 7919 % meters.count
        values[odd] *= 3
        parts = (meters.records(tick, values=values, part=slice(n * size, (n + 1) * size)) for n in range(SLICES))
        yield (f"meter-{odd:07d}", tick), odd // PARTITIONS // size, [rig.produce_request(topic, x) for x in parts]


def stream(ticks, each_second):
    """Send at an even rate. Yield each tick's spike, and when its first slice and the spike's were due to be sent."""
    with socket.create_connection(os.environ["SENSIEVE_KAFKA"].split(":")) as broker:
        broker.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        began = time.monotonic()
        for number, (spike, place, requests) in enumerate(ticks):
            due = began + (number + np.arange(SLICES) / SLICES) / each_second
            for when, request in zip(due, requests, strict=True):
                time.sleep(max(0, when - time.monotonic()))
                broker.sendall(request)
            yield spike, due[0], due[place]


def latency(bench):
    top = speed.top_rate(bench)[2]
    for share in 1 / 2, 1 / 3:
        print(f"at {share:.2f} of {top:,.0f}:", end=" ")
        latency_at(bench, share * top)


def latency_at(bench, rate, seconds=60, unmeasured=30):
    """With as many sensors as give this rate, so that event time keeps pace with the wall clock."""
    each_second, least = SECOND // LIVE_CADENCE, PARTITIONS * SLICES
    sensors = round(rate / each_second / least) * least
    topic, meters, rate = bench.begin(), rig.Meters(sensors, LIVE_CADENCE), sensors * each_second
    bench.fill(topic, meters, range(LEARNING))
    ticks = list(with_spikes(topic, meters, range(LEARNING, LEARNING + (unmeasured + seconds) * each_second)))
    gc.freeze()
    with bench.start("content") as content, bench.start("context") as context:
        context.until("judged_total", content.until("readings_total", LEARNING * sensors)["candidates_total"])
        alerts = Listener(f"{bench.prefix}.alerts")
        log = list(stream(ticks, each_second))
        time.sleep(15)
        alerts.close()
        assert content.metric("readings_total") == (LEARNING + len(ticks)) * sensors
    spikes, begun, sent = zip(*log[unmeasured * each_second :], strict=True)  # until then the broker compiles itself
    heard = np.array([alerts.heard.get(spike, np.nan) for spike in spikes])
    print(f"{rate:,.0f} readings a second")
    print(f"{np.isfinite(heard).sum()} alerts for {len(spikes)} spikes\n| ms | median | p99 | most |")
    passed = np.array(begun[1:])  # a moment is over when the next tick reaches each partition
    for name, times in (
        ("in all", heard[:-1] - sent[:-1]),
        ("waiting for peers", passed - sent[:-1]),
        ("apart from that", heard[:-1] - passed),
    ):
        print(f"| {name} |", *(f"{1000 * each:.0f} |" for each in np.nanpercentile(times, [50, 99, 100])))
    print(f"the last, after which nothing is sent: {heard[-1] - sent[-1]:.1f} s")


def soak(bench, minutes=20, rate=25_000):
    topic, meters, each_minute = bench.begin(), rig.Meters(SENSORS), 60 * rate // SENSORS
    with bench.start("content") as content, bench.start("context") as context:
        ticks = with_spikes(topic, meters, range(minutes * each_minute))
        print("| minute | content MB | context MB | Redis MB | alerts | lag |")
        for count, _ in enumerate(stream(ticks, rate / SENSORS), 1):
            if count % each_minute == 0:
                sizes = content.metric(MEMORY), context.metric(MEMORY), bench.redis.info("memory")["used_memory"]
                counts = count // each_minute, *(size / 1e6 for size in sizes), context.metric("alerts_total")
                print("|", *(f"{each:,.0f} |" for each in (*counts, content.metric("lag_records"))), flush=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or ["million", "latency", "soak"]:
        with rig.running() as bench:
            {"million": million, "latency": latency, "soak": soak}[name](bench)
