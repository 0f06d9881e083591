"""A broker that shuts down can leave a librdkafka client with none to return to."""

import gc
import signal
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import pytest
from confluent_kafka import KafkaException

from sensieve.core.errors import KafkaTrouble
from sensieve.kafka.broker_monitor import BrokerMonitor
from sensieve.kafka.librdkafka_clients import Reader, Sender
from sensieve.kafka.types import Commit, Outgoing, PartitionId

CLIENTS, RESTARTS = 16, 6
COORDINATOR_ALONE = '{ "brokers":{ "GroupCoordinator": { "nodeid": -1, "source": "logical", "state": "INIT" } } }'


@pytest.mark.parametrize("source", ["configured", "learned"])
def test_a_broker_that_is_down_is_not_forgotten_and_one_empty_report_proves_nothing(source):
    monitor = BrokerMonitor()
    report = monitor.options["stats_cb"]
    down = f'{{ "brokers":{{ "kafka:9092/1": {{ "nodeid": 1, "source": "{source}", "state": "DOWN" }} }} }}'
    for statistics in down, down, COORDINATOR_ALONE, down, COORDINATOR_ALONE:
        report(statistics)
        monitor.raise_if_all_lost()
    report('{ "brokers":{ } }')
    with pytest.raises(KafkaTrouble, match="forgotten every broker"):
        monitor.raise_if_all_lost()


class Member:
    def __init__(self, cluster):
        self.told, self.reader = [], Reader(cluster, cluster.name("test"))
        self.reader.join(cluster.name("readings"), self.tell, self.tell)
        assert any(self.reader.poll(0.1) or self.told for _ in range(300))

    def tell(self, _, partitions):
        self.told.append(partitions)


def test_closing_finishes_the_last_commit_and_calls_nobody(apache_kafka, deployment):
    deployment.send(b"before")
    cluster, member = deployment.cluster, Member(deployment.cluster)
    with closing(member.reader):
        member.reader.commit({PartitionId(cluster.name("readings"), 0): Commit(7, "last")})
    assert cluster.committed("test", "readings", [0]) == {0: Commit(7, "last")}
    assert len(member.told) == 1


def test_a_client_that_cannot_close_is_left_behind_without_the_workers_state(
    apache_kafka, deployment, kafka_server, monkeypatch, caplog
):
    monkeypatch.setattr("sensieve.kafka.librdkafka_clients.CLOSE_SECONDS", 0.2)
    deployment.send(b"before")
    member = Member(deployment.cluster)
    reader, state = member.reader, weakref.ref(member)
    del member
    kafka_server.process.child.send_signal(signal.SIGSTOP)
    try:
        reader.commit({PartitionId(deployment.cluster.name("readings"), 0): Commit(7, "last")})
        reader.close()
        gc.collect()
        assert "the last offsets may not be committed" in caplog.text
        assert state() is None
    finally:
        kafka_server.process.child.send_signal(signal.SIGCONT)


def ask_until_no_broker(client, topic, gone):
    while not gone.is_set():
        with suppress(KafkaException):
            if not client.list_topics(topic, timeout=0.5).brokers:
                return


def reading_client(cluster, topic):
    reader = Reader(cluster, cluster.name("test"))

    def works():
        reader.read({PartitionId(topic, 0): 0})
        return any(reader.poll(0.1) for _ in range(200))

    return reader, reader.consumer, works


def sending_client(cluster, topic):
    sender = Sender(cluster)

    def works():
        sender.send([Outgoing(topic, 0, None, b"after")])
        return any(sender.confirmed(0.1) for _ in range(200))

    return sender, sender._producer, works


def outcome(works):
    try:
        return "works" if works() else "hangs"
    except KafkaTrouble as error:
        return str(error)


@pytest.mark.long
@pytest.mark.parametrize("make", [reading_client, sending_client])
def test_after_a_restart_each_client_works_or_says_that_it_cannot(make, apache_kafka, deployment, kafka_server):
    """It is a race, which clients that ask for metadata without a pause lose often."""
    deployment.send(b"before")
    topic = deployment.cluster.name("readings")
    for _ in range(RESTARTS):
        clients, gone = [make(deployment.cluster, topic) for _ in range(CLIENTS)], threading.Event()
        for _, client, _ in clients:
            client.list_topics(topic, timeout=30)
        with ThreadPoolExecutor(CLIENTS) as pool:
            for _, client, _ in clients:
                pool.submit(ask_until_no_broker, client, topic, gone)
            with kafka_server.away(killed=False):
                gone.set()
            outcomes = list(pool.map(outcome, [works for _, _, works in clients]))
        for ours, _, _ in clients:
            ours.close()
        assert set(outcomes) <= {"works", "Kafka's client has forgotten every broker"}
        if set(outcomes) != {"works"}:
            return
    pytest.skip("no client lost the race")
