"""TLS and logins, against a real broker and a real Redis."""

import os
import shutil
from pathlib import Path
from urllib.parse import quote

import pytest
from kafka.admin import (
    ACL,
    ACLOperation,
    ACLPermissionType,
    ACLResourcePatternType,
    ResourcePattern,
    ResourceType,
    ScramMechanism,
    UserScramCredentialUpsertion,
)

from deployment import json_lines, sensieve, story
from real_servers import KEY_PASSWORD, PASSWORD, SECOND_PORT, USER, Redis

WRONG = "wr0ng-passw0rd"
KAFKA_ACLS = {
    ResourceType.TOPIC: ["CREATE", "READ", "WRITE"],
    ResourceType.GROUP: ["READ"],
}  # as in docs/operating/security.md
REDIS_ACL = "+@read +@write +@transaction +@connection +time +info"


def allow(cluster, acls):
    patterns = {kind: ResourcePattern(kind, cluster.name(""), ACLResourcePatternType.PREFIXED) for kind in acls}
    with cluster.admin() as admin:
        admin.create_acls(
            [
                ACL(f"User:{USER}", "*", ACLOperation[name], ACLPermissionType.ALLOW, patterns[kind])
                for kind in acls
                for name in acls[kind]
            ]
        )


@pytest.fixture
def secure_kafka(deployment, kafka_server, certificates, monkeypatch):
    """Points the commands at a listener. The test's own client stays on the open one."""
    with deployment.cluster.admin() as admin:
        for mechanism in ScramMechanism.SCRAM_SHA_256, ScramMechanism.SCRAM_SHA_512:
            admin.alter_user_scram_credentials([UserScramCredentialUpsertion(USER, mechanism, PASSWORD, 4096)])

    def use(listener, host="127.0.0.1", **settings):
        monkeypatch.setenv("SENSIEVE_KAFKA", f"{host}:{kafka_server.ports[listener]}")
        for key, value in settings.items():
            value = getattr(certificates, value) if key.endswith("_file") else value
            monkeypatch.setenv(f"SENSIEVE_KAFKA_{key.upper()}", str(value))

    return use


@pytest.fixture
def secure_redis(own_keys, certificates, tmp_path, monkeypatch):
    if not shutil.which("redis-server"):
        pytest.skip("the embedded store has no TLS")
    tls = {
        "port": SECOND_PORT,
        "cert-file": certificates.server,
        "key-file": certificates.server,
        "ca-cert-file": certificates.ca,
    }
    users = tmp_path / "users.acl"
    users.write_text(f"user default off\nuser {USER} on >{PASSWORD} ~{os.environ['SENSIEVE_PREFIX']}:* {REDIS_ACL}\n")
    options = [part for key, value in tls.items() for part in (f"--tls-{key}", value)]
    with Redis(tmp_path / "redis", *options, "--aclfile", users, "--appendonly", "yes") as server:
        settings = {"user": USER, "password": PASSWORD, "key_password": KEY_PASSWORD}
        settings |= {"ca_file": certificates.ca, "cert_file": certificates.cert, "key_file": certificates.key}
        for key, value in settings.items():
            monkeypatch.setenv(f"SENSIEVE_REDIS_{key.upper()}", str(value))
        monkeypatch.setenv("SENSIEVE_REDIS", f"rediss://127.0.0.1:{server.second_port}")
        yield server


LOGIN = {"user": USER, "password": PASSWORD}
CLIENT_CERTIFICATE = {"ca_file": "ca", "cert_file": "cert", "key_file": "key", "key_password": KEY_PASSWORD}
WAYS_IN = {
    "plain": ("SASL_SSL", {"sasl": "PLAIN", "ca_file": "ca", **LOGIN}),
    "scram-512": ("SASL_SSL", {"sasl": "SCRAM-SHA-512", "ca_file": "ca", **LOGIN}),
    "scram-256": ("SASL_SSL", {"sasl": "SCRAM-SHA-256", "ca_file": "ca", **LOGIN}),
    "scram-256 without TLS": ("SASL_PLAINTEXT", {"sasl": "scram-sha-256", **LOGIN}),
    "client certificate": ("SSL", CLIENT_CERTIFICATE),
}


def assert_no_secret(*texts):
    for secret in PASSWORD, quote(PASSWORD, safe=""), KEY_PASSWORD, WRONG:
        assert not any(secret in text for text in texts)


@pytest.mark.parametrize("way", WAYS_IN)
def test_every_client_gets_in_with_the_documented_rights_and_shows_no_secret(
    way, secure_redis, secure_kafka, deployment
):
    allow(deployment.cluster, KAFKA_ACLS)
    secure_kafka(WAYS_IN[way][0], **WAYS_IN[way][1])
    values = [n * n % 7 for n in range(400)] + [99]
    Path("one.csv").write_text("timestamp,a\n" + "".join(f"{n * 60},{value}\n" for n, value in enumerate(values)))
    results = [sensieve("publish", "one.csv")]
    engines = ("faust", "librdkafka") if "scram" in way else ("librdkafka", "faust")
    workers = [
        deployment.start(stage, "--engine", engine)
        for stage, engine in zip(("content", "context"), engines, strict=True)
    ]
    deployment.drain()
    results += [sensieve("check", "--strict"), sensieve("profiles"), sensieve("tail", "--no-follow")]
    assert story(json_lines(results[-1].stdout)) == [("a", "firing", 99)]
    assert_no_secret(
        *(r.stdout + r.stderr for r in results), *(w.log.read_text() + w.get("/metrics")[1] for w in workers)
    )


@pytest.mark.parametrize(
    ("listener", "settings", "message"),
    [
        ("SASL_SSL", WAYS_IN["plain"][1] | {"password": WRONG}, "refused the user or the password; correct"),
        ("SASL_SSL", WAYS_IN["scram-512"][1] | {"password": WRONG}, "refused the user or the password; correct"),
        (
            "SASL_SSL",
            WAYS_IN["plain"][1] | {"ca_file": "stranger"},
            "a certificate that is not trusted; set kafka.ca_file",
        ),
        ("SASL_SSL", WAYS_IN["plain"][1] | {"host": "localhost"}, "a certificate for another name"),
        ("SASL_SSL", {"ca_file": "ca"}, "wants a login; set kafka.sasl"),
        ("SASL_SSL", {"sasl": "PLAIN", **LOGIN}, "uses TLS; set kafka.tls"),
        ("SASL_PLAINTEXT", {"sasl": "PLAIN", **LOGIN}, "does not offer PLAIN"),
        ("SASL_PLAINTEXT", {"tls": "true"}, "if it does not use TLS"),
        ("SSL", {"ca_file": "ca"}, "wants a client certificate"),
        ("SSL", CLIENT_CERTIFICATE | {"sasl": "PLAIN", **LOGIN}, "does not use SASL"),
        ("SSL", CLIENT_CERTIFICATE, "denies access"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_way_into_kafka_that_fails_is_one_line_with_its_cure(listener, settings, message, secure_kafka):
    secure_kafka(listener, **settings)
    [line] = sensieve("content", status=1).stderr.splitlines()
    assert message in line
    assert_no_secret(line)


@pytest.mark.parametrize("engine", ["librdkafka", "faust"])
def test_a_worker_that_may_not_join_its_group_says_so_and_joins_once_it_may(engine, secure_kafka, deployment):
    allow(deployment.cluster, {ResourceType.TOPIC: KAFKA_ACLS[ResourceType.TOPIC]})
    secure_kafka("SSL", **CLIENT_CERTIFICATE)
    content = deployment.start("content", "--engine", engine)
    deployment.wait(lambda: "authorization" in content.log.read_text().lower())
    assert "denies access" in sensieve("check", status=1).stderr
    assert not content.ready
    allow(deployment.cluster, KAFKA_ACLS)
    deployment.wait_until_ready()


@pytest.mark.parametrize(
    ("changes", "status", "message"),
    [
        ({"_PASSWORD": WRONG}, 1, "refused the user or the password; correct"),
        ({"_PASSWORD": "", "_USER": ""}, 1, "needs a password; set SENSIEVE_REDIS_PASSWORD"),
        ({"_CA_FILE": ""}, 1, "a certificate that is not trusted; set redis.ca_file"),
        ({"_CERT_FILE": "", "_KEY_FILE": ""}, 1, "client certificate"),
        ({"_KEY_PASSWORD": WRONG}, 2, "the key needs the right SENSIEVE_REDIS_KEY_PASSWORD"),
        ({"_PASSWORD": "", "_PASSWORD_FILE": WRONG}, 2, "redis.password_file: No such file"),
        ({"": f"redis://:{PASSWORD}@127.0.0.1:1"}, 2, "must be percent-encoded"),
        ({"": "redis://127.0.0.1:1"}, 2, "begin the Redis URL with rediss://"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_way_into_redis_that_fails_is_one_line_with_its_cure(changes, status, message, secure_redis, monkeypatch):
    for key, value in changes.items():
        monkeypatch.setenv(f"SENSIEVE_REDIS{key}", value)
    [line] = sensieve("profiles", status=status).stderr.splitlines()
    assert message in line
    assert_no_secret(line)


@pytest.mark.parametrize("where", ["url", "file", "file from Windows"])
def test_a_redis_password_may_be_in_the_url_or_in_a_file_beside_the_configuration(where, tmp_path, monkeypatch):
    with Redis(tmp_path / "etc", "--requirepass", PASSWORD) as server:
        login = f":{quote(PASSWORD, safe='')}@" if where == "url" else ""
        monkeypatch.setenv("SENSIEVE_REDIS", f"redis://{login}127.0.0.1:{server.port}")
        (tmp_path / "etc" / "secret").write_text(f"{PASSWORD}\r\n", "utf-16" if "Windows" in where else "utf-8")
        (tmp_path / "etc" / "s.toml").write_text("" if login else '[redis]\npassword_file = "secret"')
        assert "No profiles" in sensieve("profiles", "--config", "etc/s.toml").stderr


def test_a_password_in_the_configuration_is_refused_without_being_shown():
    Path("sensieve.toml").write_text(f'[kafka]\npassword = "{WRONG}"')
    error = sensieve("check", status=2).stderr
    assert 'did you mean "password_file"?' in error
    assert_no_secret(error)
