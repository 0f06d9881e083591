"""Real servers on free loopback ports, started once and only when a test asks for them."""

import os
import uuid

import pytest
from hypothesis import HealthCheck, settings

import servers
from deployment import Deployment
from sensieve.demo.servers import embedded_broker, free_port, store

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
    monkeypatch.delenv("SENSIEVE_PREFIX", raising=False)
    monkeypatch.setenv("SENSIEVE_KAFKA", "127.0.0.1:1")
    monkeypatch.setenv("SENSIEVE_REDIS", "redis://127.0.0.1:1")


@pytest.fixture(scope="session")
def broker(tmp_path_factory):
    missing = servers.missing_for_kafka()
    if missing and os.environ.get("CI"):
        pytest.fail(f"CI must test against Apache Kafka, which needs {missing}")
    start = embedded_broker if missing else servers.apache_kafka
    with start(tmp_path_factory.mktemp("kafka"), port := free_port()):
        yield f"127.0.0.1:{port}"


@pytest.fixture(scope="session")
def apache_kafka(broker):
    if missing := servers.missing_for_kafka():
        pytest.skip(f"needs Apache Kafka, which needs {missing}")
    return broker


@pytest.fixture(scope="session")
def redis_url(tmp_path_factory):
    with store(tmp_path_factory.mktemp("redis"), port := free_port()):
        yield f"redis://127.0.0.1:{port}"


@pytest.fixture
def own_keys(_clean_surroundings, redis_url, monkeypatch):
    monkeypatch.setenv("SENSIEVE_REDIS", redis_url)
    monkeypatch.setenv("SENSIEVE_PREFIX", f"test-{uuid.uuid4().hex[:8]}")


@pytest.fixture
def deployment(own_keys, broker, tmp_path, monkeypatch):
    monkeypatch.setenv("SENSIEVE_KAFKA", broker)
    with Deployment(tmp_path) as deployment:
        yield deployment
