"""Real servers on free loopback ports, started once and only when a test asks for them."""

import os
import uuid

import pytest
from hypothesis import HealthCheck, settings

import producers
import servers
from deployment import Deployment
from real_servers import Certificates, Kafka, Redis
from sensieve.demo.servers import embedded_broker, on_free_ports, store

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=100, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_report_header():
    if missing := servers.missing_for_kafka():
        return f"Apache Kafka needs {missing}: using the embedded broker, and skipping the tests that it cannot prove"
    return "broker: Apache Kafka"


@pytest.fixture(autouse=True)
def _clean_surroundings(tmp_path, monkeypatch):
    """No test sees the developer's own sensieve.toml or servers."""
    monkeypatch.chdir(tmp_path)
    for name in [name for name in os.environ if name.startswith("SENSIEVE_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("SENSIEVE_KAFKA", "127.0.0.1:1")
    monkeypatch.setenv("SENSIEVE_REDIS", "redis://127.0.0.1:1")


@pytest.fixture(scope="session")
def certificates(tmp_path_factory):
    return Certificates(tmp_path_factory.mktemp("certificates"))


@pytest.fixture(scope="session")
def kafka_server(tmp_path_factory, certificates):
    """Each test process has its own, so a test may restart it."""
    if missing := servers.missing_for_kafka():
        if os.environ.get("CI"):
            pytest.fail(f"CI must test against Apache Kafka, which needs {missing}")
        pytest.skip(f"needs Apache Kafka, which needs {missing}")
    with Kafka(tmp_path_factory.mktemp("kafka"), certificates) as server:
        yield server


@pytest.fixture(scope="session")
def apache_kafka(kafka_server):
    return kafka_server.address


@pytest.fixture(scope="session")
def broker(request, tmp_path_factory):
    if os.environ.get("CI") or not servers.missing_for_kafka():
        yield request.getfixturevalue("apache_kafka")
        return
    folder = tmp_path_factory.mktemp("kafka")
    with on_free_ports(lambda port: embedded_broker(folder, port)) as server:
        yield server.address


@pytest.fixture(scope="session")
def redis_url(tmp_path_factory):
    folder = tmp_path_factory.mktemp("redis")
    with on_free_ports(lambda port: store(folder, port)) as server:
        yield f"redis://{server.address}"


@pytest.fixture
def own_keys(_clean_surroundings, redis_url, monkeypatch):
    monkeypatch.setenv("SENSIEVE_REDIS", redis_url)
    monkeypatch.setenv("SENSIEVE_PREFIX", f"test-{uuid.uuid4().hex[:8]}")


@pytest.fixture
def deployment(own_keys, broker, tmp_path, monkeypatch):
    monkeypatch.setenv("SENSIEVE_KAFKA", broker)
    with Deployment(tmp_path) as deployment:
        yield deployment


@pytest.fixture
def redis_server(own_keys, tmp_path, monkeypatch):
    """One for this test alone, which may restart it."""
    with Redis(tmp_path / "redis", "--appendonly", "yes") as server:
        monkeypatch.setenv("SENSIEVE_REDIS", server.url)
        yield server


@pytest.fixture
def registry(_clean_surroundings, monkeypatch):
    with producers.Registry() as server:
        for name, value in zip(("", "_USER", "_PASSWORD"), (server.url, *producers.LOGIN), strict=True):
            monkeypatch.setenv(f"SENSIEVE_REGISTRY{name}", value)
        yield server
