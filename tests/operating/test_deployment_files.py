"""The compose file, the manifests and the JSON Schemas."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import msgspec
import pytest
import yaml
from jsonschema import Draft202012Validator

from monitoring import DEPLOY, Hook
from sensieve.config import Config
from sensieve.config.loading import load_settings
from sensieve.core.times import MINUTE
from sensieve.demo import live
from sensieve.formats.streams import own_json
from sensieve.protocol.records import Alert
from signals import MONDAY, run

ROOT, BIN = DEPLOY.parent, Path(sys.executable).parent
COMPOSE = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
MANIFESTS = [
    DEPLOY / "kubernetes" / name
    for name in yaml.safe_load((DEPLOY / "kubernetes" / "kustomization.yaml").read_text())["resources"]
]
SERVICES = ("content", "context", "notify")


def validator(name):
    schema = json.loads((ROOT / "docs" / "schemas" / f"{name}.schema.json").read_text())
    Draft202012Validator.check_schema(schema)
    return Draft202012Validator(schema)


@pytest.mark.parametrize(
    "command",
    [
        ["check-jsonschema", "--builtin-schema", "vendor.compose-spec", ROOT / "docker-compose.yml"],
        ["kubernetes-validate", "--strict", *MANIFESTS],
    ],
    ids=["compose", "kubernetes"],
)
def test_the_files_pass_their_schemas(command):
    result = subprocess.run([BIN / command[0], *command[1:]], capture_output=True, text=True)
    assert (result.returncode, "WARN" in result.stdout) == (0, False), result.stdout + result.stderr


def test_the_stack_is_pinned_checked_and_on_loopback():
    for name, service in COMPOSE.items():
        assert "build" in service or re.search(r":v?\d+\.\d+\.\d+", service["image"])
        assert "healthcheck" in service or name == "simulator"
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))
        assert all((ROOT / each.partition(":")[0]).exists() for each in service.get("volumes", ()) if each[0] == ".")
    [scraped] = yaml.safe_load((DEPLOY / "prometheus" / "targets" / "sensieve.yml").read_text())
    assert scraped["targets"] == [f"{name}:{COMPOSE[name]['ports'][0].rpartition(':')[2]}" for name in SERVICES]


@pytest.mark.parametrize("platform", ["compose", "kubernetes"])
def test_the_shipped_commands_and_variables_start_the_services(platform, deployment, broker, redis_url, monkeypatch):
    """Only addresses are replaced. The later option wins, so they listen on loopback."""
    with Hook() as hook:
        places = {
            "kafka:19092": broker,
            "kafka:9092": broker,
            "redis://redis:6379": redis_url,
            "http://alertmanager:9093": hook.url,
            "/etc/sensieve/": "",
        }

        def here(text):
            return re.sub("|".join(places), lambda found: places[found[0]], text)

        for name in "SENSIEVE_KAFKA", "SENSIEVE_REDIS":
            monkeypatch.delenv(name)
        if platform == "compose":
            shutil.copy(ROOT / COMPOSE["content"]["volumes"][0].partition(":")[0], "sensieve.toml")
            for name, value in COMPOSE["content"]["environment"].items():
                monkeypatch.setenv(name, here(value))
            commands = [COMPOSE[name]["command"] for name in SERVICES]
        else:
            Path("sensieve.toml").write_text(here((DEPLOY / "kubernetes" / "sensieve.toml").read_text()))
            commands = [
                yaml.safe_load(path.read_text())["spec"]["template"]["spec"]["containers"][0]["args"]
                for path in MANIFESTS[:3]
            ]
        workers = [deployment.start(*map(here, command), "--metrics-host", "127.0.0.1") for command in commands]
        deployment.wait_until_ready()
        for name, worker in zip(SERVICES, workers, strict=True):
            probe = COMPOSE[name]["healthcheck"]["test"][2:]
            subprocess.run([sys.executable, *(re.sub(r"970\d", str(worker.port), each) for each in probe)], check=True)
            assert {json.loads(line)["service"] for line in worker.log.read_text().splitlines()} == {name}


def test_real_readings_and_alerts_fit_their_schemas():
    config, batch = (
        Config(load_settings(DEPLOY / "sensieve.toml")),
        live.readings(MONDAY, MONDAY + 100 * MINUTE, MONDAY + 80 * MINUTE),
    )
    alerts, schema = run(batch, config).alerts, validator("alert")
    assert {alert.kind for alert in alerts} >= {"anomaly", "silent", "machine", "fleet"}
    assert tuple(schema.schema["properties"]) == Alert.__struct_fields__
    for alert in alerts:
        schema.validate(json.loads(msgspec.json.encode(alert)))
    validator("reading").validate([json.loads(data) for _, data in own_json.encode(batch[-40:], config)])


@pytest.mark.parametrize(
    "change",
    [
        *(
            {},
            {"timestamp": 1767603600000},
            {"timestamp": "2026-01-05 09:00:00"},
            {"value": None},
            {"context": {"a": [1]}},
        ),
        *({"value": ..., "values": {"x": 1}}, {"value": ..., "values": {}}, {"value": ...}, {"value": "1"}),
        *({"sensor_id": ""}, {"sensor_id": 7}, {"timestamp": "noon"}, {"context": {"a": "x" * 257}}),
    ],
)
def test_the_schema_and_the_worker_agree_on_what_a_reading_is(change):
    reading = {"sensor_id": "a", "timestamp": "2026-01-05T09:00:00Z", "value": 1.5} | change
    reading = {key: value for key, value in reading.items() if value is not ...}
    assert validator("reading").is_valid(reading) == (
        not own_json.decode([json.dumps(reading).encode()], [0], Config()).problems
    )
