"""Servers that a test may stop and start, and that offer TLS and logins beside their open ports."""

from contextlib import ExitStack, contextmanager

import redis
import trustme
from cryptography.hazmat.primitives import serialization
from redis.crc import key_slot

import servers
from sensieve.demo.servers import LOOPBACK, free_port, store

USER, PASSWORD, KEY_PASSWORD = "pump-house", "s3cret/@#:%41", "key-s3cret"
QUICK_START = ["-XX:TieredStopAtLevel=1"]  # the optimising compiler would take a core for longer than a test lasts


class Certificates:
    """An authority, a server and a client that it has signed, and an authority that has signed neither."""

    def __init__(self, folder):
        authority = trustme.CA()
        self.ca, self.stranger = folder / "ca.pem", folder / "stranger.pem"
        authority.cert_pem.write_to_path(self.ca)
        trustme.CA().cert_pem.write_to_path(self.stranger)
        self.server = folder / "server.pem"
        self.server.write_bytes(b"".join(self._pair(authority.issue_cert(LOOPBACK), serialization.NoEncryption())))
        self.key, self.cert = folder / "client.key", folder / "client.pem"
        client = authority.issue_cert("client.invalid", common_name=USER)
        key, cert = self._pair(client, serialization.BestAvailableEncryption(KEY_PASSWORD.encode()))
        self.key.write_bytes(key)
        self.cert.write_bytes(cert)

    @staticmethod
    def _pair(leaf, encryption):
        key = serialization.load_pem_private_key(leaf.private_key_pem.bytes(), None)
        pkcs8 = key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, encryption)
        return pkcs8, leaf.cert_chain_pems[0].bytes()


class _Server:
    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.process.child.kill()
        self.process.child.wait()

    @contextmanager
    def away(self, *, killed=True):
        if killed:
            self.process.child.kill()
        self.process.stop()
        try:
            yield
        finally:
            self.start()


class Kafka(_Server):
    """Anyone may do anything on the open port. Elsewhere USER may do what its ACLs allow."""

    def __init__(self, folder, certificates):
        self._folder, self._port = folder, free_port()
        self.address = f"{LOOPBACK}:{self._port}"
        self.ports = {protocol: free_port() for protocol in ("SSL", "SASL_SSL", "SASL_PLAINTEXT")}
        modules = "org.apache.kafka.common.security"
        plain = f'{modules}.plain.PlainLoginModule required user_{USER}="{PASSWORD}";'
        scram = f"{modules}.scram.ScramLoginModule required;"
        self._settings = {
            "group.min.session.timeout.ms": 1000,
            "broker.session.timeout.ms": 3000,  # a killed broker may not register again before this
            "broker.heartbeat.interval.ms": 500,
            "producer.id.expiration.check.interval.ms": 500,
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "super.users": "User:ANONYMOUS",
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": certificates.server,
            "ssl.truststore.type": "PEM",
            "ssl.truststore.location": certificates.ca,
            "ssl.principal.mapping.rules": "RULE:^.*CN=([^,]*).*$/$1/",
            "listener.name.ssl.ssl.client.auth": "required",
            "listener.name.sasl_ssl.sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512",
            "listener.name.sasl_ssl.plain.sasl.jaas.config": plain,
            "listener.name.sasl_ssl.scram-sha-256.sasl.jaas.config": scram,
            "listener.name.sasl_ssl.scram-sha-512.sasl.jaas.config": scram,
            "listener.name.sasl_plaintext.sasl.enabled.mechanisms": "SCRAM-SHA-256",
            "listener.name.sasl_plaintext.scram-sha-256.sasl.jaas.config": scram,
        }

    def start(self):
        self.process = servers.apache_kafka(self._folder, self._port, self.ports, self._settings, QUICK_START)


class Redis(_Server):
    def __init__(self, folder, *options):
        folder.mkdir(exist_ok=True)
        self._folder, self._options, self.port = folder, options, free_port()
        self.url = f"redis://{LOOPBACK}:{self.port}"

    def start(self):
        self.process = store(self._folder, self.port, *map(str, self._options))


class RedisCluster(ExitStack):
    """Three primaries."""

    def __init__(self, folder):
        super().__init__()
        buses = [free_port() for _ in range(3)]
        self.nodes = [
            self.enter_context(
                Redis(folder / f"node-{bus}", "--cluster-enabled", "yes", "--cluster-port", bus, "--appendonly", "yes")
            )
            for bus in buses
        ]
        self.clients = [redis.from_url(node.url, decode_responses=True) for node in self.nodes]
        for number, client in enumerate(self.clients):
            client.execute_command("CLUSTER", "ADDSLOTSRANGE", number * 16384 // 3, (number + 1) * 16384 // 3 - 1)
            client.execute_command("CLUSTER", "MEET", LOOPBACK, self.nodes[0].port, buses[0])
        self.nodes[0].process.wait_until(
            lambda: all(each.execute_command("CLUSTER INFO")["cluster_state"] == "ok" for each in self.clients)
        )

    def move(self, key):
        """Its slot, to the next node."""
        slot, old = key_slot(key.encode()), next(n for n, client in enumerate(self.clients) if client.keys(key))
        source, target = self.clients[old], self.clients[new := (old + 1) % 3]
        source_id, target_id = (each.execute_command("CLUSTER", "MYID") for each in (source, target))
        target.execute_command("CLUSTER", "SETSLOT", slot, "IMPORTING", source_id)
        source.execute_command("CLUSTER", "SETSLOT", slot, "MIGRATING", target_id)
        keys = source.execute_command("CLUSTER", "GETKEYSINSLOT", slot, 100)
        source.migrate(LOOPBACK, self.nodes[new].port, keys, 0, 30_000)
        for client in target, *self.clients:
            client.execute_command("CLUSTER", "SETSLOT", slot, "NODE", target_id)
