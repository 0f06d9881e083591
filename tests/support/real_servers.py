"""Servers that a test may stop and start, and that offer TLS and logins beside their open ports."""

from contextlib import ExitStack, contextmanager

import redis
import trustme
from cryptography.hazmat.primitives import serialization
from redis.crc import key_slot

import servers
from sensieve.demo.servers import LOOPBACK, on_free_ports, on_same_ports, store

USER, PASSWORD, KEY_PASSWORD = "pump-house", "s3cret/@#:%41", "key-s3cret"
SECOND_PORT = object()  # among the options of a Redis, it stands for one more free port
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
    """It starts on free ports, and comes back on the same ones."""

    def __enter__(self):
        on_free_ports(self._start_on, self._port_count)
        return self

    def start(self):
        on_same_ports(lambda: self._start_on(*self._ports))

    def _start_on(self, *ports):
        self._ports = ports
        self.process = self._launch(*ports)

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

    PROTOCOLS = ("SSL", "SASL_SSL", "SASL_PLAINTEXT")
    _port_count = 1 + len(PROTOCOLS)

    def __init__(self, folder, certificates):
        self._folder = folder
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

    def _launch(self, open_port, *secure_ports):
        self.address = f"{LOOPBACK}:{open_port}"
        self.ports = dict(zip(self.PROTOCOLS, secure_ports, strict=True))
        return servers.apache_kafka(self._folder, open_port, self.ports, self._settings, QUICK_START)


class Redis(_Server):
    _port_count = 2

    def __init__(self, folder, *options):
        folder.mkdir(exist_ok=True)
        self._folder = folder
        self._options = options

    def _launch(self, port, second_port):
        self.port = port
        self.second_port = second_port
        self.url = f"redis://{LOOPBACK}:{port}"
        options = [second_port if option is SECOND_PORT else option for option in self._options]
        return store(self._folder, port, *map(str, options))


class RedisCluster(ExitStack):
    """Three primaries."""

    def __init__(self, folder):
        super().__init__()
        options = "--cluster-enabled", "yes", "--cluster-port", SECOND_PORT, "--appendonly", "yes"
        self.nodes = [self.enter_context(Redis(folder / f"node-{number}", *options)) for number in range(3)]
        self.clients = [redis.from_url(node.url, decode_responses=True) for node in self.nodes]
        for number, client in enumerate(self.clients):
            client.execute_command("CLUSTER", "ADDSLOTSRANGE", number * 16384 // 3, (number + 1) * 16384 // 3 - 1)
            client.execute_command("CLUSTER", "MEET", LOOPBACK, self.nodes[0].port, self.nodes[0].second_port)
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
