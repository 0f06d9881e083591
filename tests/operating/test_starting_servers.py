"""A server starts although its port is taken, and any other failure to start names its cause."""

import signal
import socket
import sys
import tempfile
import threading
from contextlib import closing

import pytest
import redis
from kafka import KafkaAdminClient

import servers as local_servers
from monitoring import Alertmanager, Prometheus, call
from real_servers import QUICK_START, Kafka, Redis, RedisCluster
from sensieve.config.settings import Settings
from sensieve.core.errors import SensieveError
from sensieve.demo import processes, servers, service
from sensieve.demo.processes import PortTaken, Process, ProcessFailed
from sensieve.demo.servers import LOOPBACK, embedded_broker, free_ports, on_free_ports, store

needs_java = pytest.mark.skipif(bool(local_servers.missing_for_kafka()), reason="needs Apache Kafka")


@pytest.fixture
def take(monkeypatch):
    """Has a listener take the port at a given place in each of the next choices, just after it was found free.

    A place of None leaves that choice alone. Returns the list that the taken ports are added to.
    """
    listeners = []

    def take(*places, module=servers):
        places, taken = list(places), []

        def choose_and_take(count):
            ports = free_ports(count)
            if places and (place := places.pop(0)) is not None:
                listeners.append(socket.create_server((LOOPBACK, ports[place])))
                taken.append(ports[place])
            return ports

        monkeypatch.setattr(module, "free_ports", choose_and_take)
        return taken

    yield take
    for listener in listeners:
        listener.close()


def assert_is_a_broker(address):
    with closing(KafkaAdminClient(bootstrap_servers=address)) as admin:
        assert admin.list_topics() == []


def test_chosen_ports_differ_and_are_none_that_the_kernel_hands_out():
    ports = free_ports(300)
    assert len(set(ports)) == 300
    assert max(ports) < 32768


@pytest.mark.parametrize("embedded", [False, True])
def test_redis_moves_to_another_port(embedded, take, tmp_path):
    taken = take(0, 0)
    with on_free_ports(lambda port: store(tmp_path, port, embedded=embedded)) as server:
        assert len(taken) == 2
        assert redis.Redis(LOOPBACK, server.port, socket_timeout=10).ping()


def test_the_embedded_broker_moves_to_another_port(take, tmp_path):
    taken = take(0)
    with on_free_ports(lambda port: embedded_broker(tmp_path, port)) as server:
        assert taken not in ([], [server.port])
        assert_is_a_broker(server.address)


def test_a_redis_cluster_forms_although_a_bus_port_was_taken(take, tmp_path):
    taken = take(1)
    with RedisCluster(tmp_path) as cluster:
        assert len(taken) == 1
        assert redis.RedisCluster(LOOPBACK, cluster.nodes[1].port).mset_nonatomic(dict.fromkeys("abcdef", 1))


@needs_java
def test_kafka_moves_when_the_port_of_its_controller_and_then_of_a_listener_is_taken(take, tmp_path, certificates):
    controllers = take(0, module=local_servers)
    listeners = take(None, 2)
    with Kafka(tmp_path, certificates) as kafka:
        assert (len(controllers), len(listeners)) == (1, 1)
        assert listeners[0] not in kafka.ports.values()
        assert_is_a_broker(kafka.address)


@pytest.mark.parametrize("start", [Alertmanager, lambda folder: Prometheus(folder, sensieve=[], alertmanager=[])])
def test_the_monitoring_servers_move_to_another_port(start, take, tmp_path):
    taken = take(0)
    with start(tmp_path) as server:
        assert taken not in ([], [server.port])
        assert call(server.port, "/-/ready")[0] == 200


def test_another_redis_on_the_port_is_not_mistaken_for_the_new_one(tmp_path):
    # They share a log too, in which the first has said that it is ready.
    with on_free_ports(lambda port: store(tmp_path, port)) as first, pytest.raises(PortTaken) as raised:
        store(tmp_path, first.port)
    assert raised.value.cause.startswith("redis stopped with status 1, as its port is taken: ")
    assert first.address in raised.value.cause
    assert raised.value.fix == f"see {tmp_path / 'redis.log'}"


def test_starting_ends_when_every_attempt_finds_its_port_taken(take, tmp_path):
    taken = take(*[0] * 100)
    with pytest.raises(PortTaken):
        on_free_ports(lambda port: store(tmp_path, port))
    assert len(taken) == servers.ATTEMPTS


def test_a_restart_waits_for_its_port_but_not_for_ever(tmp_path, monkeypatch):
    with Redis(tmp_path) as server:
        port = server.port
        with server.away():
            threading.Timer(1.5, socket.create_server((LOOPBACK, port)).close).start()
        assert redis.Redis(LOOPBACK, port).ping()

        monkeypatch.setattr(servers, "SAME_PORT_SECONDS", 0)
        server.process.stop()
        with socket.create_server((LOOPBACK, port)), pytest.raises(PortTaken, match=f":{port}"):
            server.start()


def test_another_failure_is_quoted_and_not_blamed_on_a_port_that_was_taken_before(take, tmp_path):
    take(0)
    on_free_ports(lambda port: store(tmp_path, port)).stop()
    with pytest.raises(ProcessFailed, match=r"redis stopped with status 1: .*nonsense.*Bad directive") as raised:
        on_free_ports(lambda port: store(tmp_path, port, "--nonsense", "1"))
    assert raised.value.fix == f"see {tmp_path / 'redis.log'}"


@needs_java
def test_a_failure_of_kafka_quotes_its_exception_and_not_its_last_line(tmp_path):
    settings = {"ssl.keystore.type": "PEM", "ssl.keystore.location": tmp_path / "absent.pem"}

    def start(port, tls_port):
        return local_servers.apache_kafka(tmp_path, port, {"SSL": tls_port}, settings, QUICK_START)

    with pytest.raises(ProcessFailed, match=r"kafka stopped with status 1: .*NoSuchFileException: .*absent\.pem"):
        on_free_ports(start, 2)


def test_a_child_that_never_gets_ready_is_ended_and_quoted(tmp_path, monkeypatch):
    child = Process([sys.executable, "-uc", "import time; print('loading'); time.sleep(600)"], tmp_path / "slow.log")
    child.wait_until_it_says("loading\n")
    monkeypatch.setattr(processes, "START_SECONDS", 0)
    with pytest.raises(ProcessFailed, match=r"slow did not start within 0 s: loading; see .*slow\.log"):
        child.wait_until_it_says("ready")
    assert child.child.poll() == -signal.SIGTERM


def test_a_program_that_cannot_be_run_is_named(tmp_path):
    with pytest.raises(SensieveError, match=r"cannot run .*absent: No such file"):
        Process([tmp_path / "absent"], tmp_path / "absent.log")


def test_the_demo_survives_taken_ports_and_keeps_the_log_of_a_worker_that_fails(take, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    taken = take(0, None, 0)
    with (
        pytest.raises(ProcessFailed, match=r"worker stopped with status 2: .*--nonsense") as raised,
        service.running(Settings(), ["--nonsense"]) as running,
    ):
        running.drain(1)
    assert len(taken) == 2
    assert raised.value.fix in [f"see {log}" for log in tmp_path.glob("sensieve-demo-*/*worker.log")]
