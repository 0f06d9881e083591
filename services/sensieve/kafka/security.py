"""TLS and SASL: their settings in the words of each Kafka client, and why a connection fails."""

import socket
import ssl
import struct
from contextlib import closing
from typing import Any, NamedTuple

from kafka.errors import KafkaConnectionError, KafkaError, SaslAuthenticationFailedError
from kafka.net.manager import KafkaConnectionManager
from kafka.net.selector import NetworkSelector

from sensieve.config.settings import KafkaSection
from sensieve.core.errors import InputError, KafkaTrouble
from sensieve.net.credentials import Credentials, tls_problem

MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512")
PROBE_SECONDS = 3

# From Kafka's protocol, https://kafka.apache.org/protocol.
SASL_HANDSHAKE = 17  # the key of the request
SASL_HANDSHAKE_VERSION = 1
UNSUPPORTED_SASL_MECHANISM = 33  # an error code: the port wants a login, but of another kind
ILLEGAL_SASL_STATE = 34  # an error code: the port wants no login
_REPLY_START = struct.Struct(">iiH")  # the length, the correlation id and the error code

TLS_ALERT = b"\x15\x03"  # how a TLS server's answer to plain text begins


class _Problem(NamedTuple):
    cause: str  # it goes on from the server's name: "uses TLS"
    fix: str


class Security:
    """How to connect and log in to Kafka. Creating one checks the settings, and raises InputError if they clash."""

    def __init__(self, settings: KafkaSection) -> None:
        self.credentials = Credentials.load("kafka", settings)
        self.sasl = settings.sasl and settings.sasl.upper()  # the mechanism, if there is a login
        self._check_login()

        self.tls: ssl.SSLContext | None = None
        if settings.tls or self.credentials.has_certificates:
            self.tls = self.credentials.tls()

        transport = "SSL" if self.tls else "PLAINTEXT"
        self.protocol = f"SASL_{transport}" if self.sasl else transport

    def for_kafka_python(self) -> dict[str, Any]:
        """Return the keyword arguments for a client of kafka-python."""
        return {
            "security_protocol": self.protocol,
            "ssl_context": self.tls,
            "sasl_mechanism": self.sasl or None,
            "sasl_plain_username": self.credentials.user,
            "sasl_plain_password": self.credentials.password,
        }

    def for_librdkafka(self) -> dict[str, str]:
        """Return the settings for a client of confluent-kafka."""
        credentials = self.credentials
        authorities = None
        if self.tls:  # librdkafka has an OpenSSL of its own, which must trust what Python's does
            system = ssl.get_default_verify_paths()
            authorities = credentials.ca_file or system.cafile or system.capath
        options = {
            "security.protocol": self.protocol,
            "sasl.mechanism": self.sasl,
            "sasl.username": credentials.user,
            "sasl.password": credentials.password,
            "ssl.ca.location": authorities,
            "ssl.certificate.location": credentials.cert_file,
            "ssl.key.location": credentials.key_file or credentials.cert_file,
            "ssl.key.password": credentials.key_password,
        }
        return {name: value for name, value in options.items() if value}

    def trouble_with(self, server_label: str, address: str) -> KafkaTrouble | None:
        """Return why the broker at `address` cannot be used, or None if nothing listens there or nothing is wrong.

        The clients only say that they timed out, so this connects step by step. The error's cause begins with
        `server_label`, such as "Kafka at localhost:9092".
        """
        problem = self._find_problem(address)
        if problem is None:
            return None
        return KafkaTrouble(f"{server_label} {problem.cause}", fix=problem.fix)

    def _check_login(self) -> None:
        user = self.credentials.user
        password = self.credentials.password
        mechanisms = ", ".join(MECHANISMS)
        if self.sasl and self.sasl not in MECHANISMS:
            raise InputError(f"kafka.sasl must be one of {mechanisms}")
        if self.sasl and not (user and password):
            raise InputError("kafka.sasl needs a login", fix="set SENSIEVE_KAFKA_USER and SENSIEVE_KAFKA_PASSWORD")
        if not self.sasl and (user or password):
            raise InputError(f"a Kafka login needs kafka.sasl or SENSIEVE_KAFKA_SASL: one of {mechanisms}")

    def _find_problem(self, address: str) -> _Problem | None:
        """Connect, ask how the port wants a login, and then log in. Return what went wrong first."""
        host, _, port = address.rpartition(":")
        host = host.strip("[]")  # which enclose an IPv6 address
        try:
            connection = socket.create_connection((host, int(port)), PROBE_SECONDS)
        except OSError:
            return None

        try:
            if self.tls:
                connection = self.tls.wrap_socket(connection, server_hostname=host)
            connection.sendall(_sasl_handshake(self.sasl or "NONE"))
            reply = connection.recv(_REPLY_START.size)
        except TimeoutError:
            return None
        except OSError as error:
            return self._problem_of_broken_connection(error)
        finally:
            connection.close()

        if reply.startswith(TLS_ALERT):
            return _Problem("uses TLS", "set kafka.tls = true or SENSIEVE_KAFKA_TLS=true")
        if len(reply) < _REPLY_START.size:
            return None
        _length, _correlation_id, error_code = _REPLY_START.unpack(reply)
        return self._problem_of_login(address, error_code)

    def _problem_of_broken_connection(self, error: OSError) -> _Problem | None:
        known = tls_problem(str(error), "kafka")
        if known:
            return _Problem(known.cause, known.fix)
        if self.tls:
            return _Problem("broke off the TLS handshake", "if it does not use TLS, unset kafka.tls and its files")
        return None

    def _problem_of_login(self, address: str, handshake_error: int) -> _Problem | None:
        if not self.sasl:
            if handshake_error == UNSUPPORTED_SASL_MECHANISM:
                return _Problem("wants a login", "set kafka.sasl, a user and a password")
            return None
        if handshake_error == UNSUPPORTED_SASL_MECHANISM:
            return _Problem(f"does not offer {self.sasl}", "set kafka.sasl to a mechanism that it does")
        if handshake_error == ILLEGAL_SASL_STATE:
            return _Problem("does not use SASL on this port", "unset kafka.sasl and the login")
        if self._is_login_refused(address):
            fix = "correct SENSIEVE_KAFKA_USER and SENSIEVE_KAFKA_PASSWORD"
            return _Problem("refused the user or the password", fix)
        return None

    def _is_login_refused(self, address: str) -> bool:
        timeout_ms = PROBE_SECONDS * 1000
        options = {"bootstrap_servers": [address], "request_timeout_ms": timeout_ms, **self.for_kafka_python()}
        with closing(NetworkSelector()) as network, closing(KafkaConnectionManager(network, **options)) as manager:

            async def log_in() -> None:
                broker = manager.cluster.bootstrap_brokers()[0]
                await manager.get_connection(broker.node_id, timeout_ms=timeout_ms, refresh_metadata_on_err=False)

            try:
                manager.run(log_in)
            except (SaslAuthenticationFailedError, KafkaConnectionError):  # the client may see only that it hung up
                return True
            except KafkaError:
                return False
        return False


def _sasl_handshake(mechanism: str) -> bytes:
    """Return a request to log in by this mechanism. Its answer tells whether and how a port wants a login."""
    correlation_id = 0
    no_client_id = -1  # the length of a null string
    header = struct.pack(">hhih", SASL_HANDSHAKE, SASL_HANDSHAKE_VERSION, correlation_id, no_client_id)
    request = header + struct.pack(">h", len(mechanism)) + mechanism.encode()
    return len(request).to_bytes(4) + request
