"""TLS and SASL in the words of each Kafka client, and why a connection fails."""

import socket
import ssl
import struct
from contextlib import closing
from typing import Any

from kafka.errors import KafkaConnectionError, KafkaError, SaslAuthenticationFailedError
from kafka.net.manager import KafkaConnectionManager
from kafka.net.selector import NetworkSelector

from sensieve.config.settings import KafkaSection
from sensieve.core.errors import InputError
from sensieve.net.credentials import Credentials, explain_tls

MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512")
PROBE_SECONDS = 3
UNSUPPORTED_MECHANISM, NO_SASL_HERE = 33, 34  # Kafka's error codes
TLS_ALERT = b"\x15\x03"


class Security:
    def __init__(self, settings: KafkaSection) -> None:
        self.credentials = credentials = Credentials.load("kafka", settings)
        self.sasl = settings.sasl and settings.sasl.upper()
        if self.sasl and self.sasl not in MECHANISMS:
            raise InputError(f"kafka.sasl must be one of {', '.join(MECHANISMS)}")
        if self.sasl and not (credentials.user and credentials.password):
            raise InputError("kafka.sasl needs a login; set SENSIEVE_KAFKA_USER and SENSIEVE_KAFKA_PASSWORD")
        if not self.sasl and (credentials.user or credentials.password):
            raise InputError(f"a Kafka login needs kafka.sasl or SENSIEVE_KAFKA_SASL: one of {', '.join(MECHANISMS)}")
        self.tls = credentials.tls() if settings.tls or credentials.has_certificates else None
        self.protocol = ("SASL_" if self.sasl else "") + ("SSL" if self.tls else "PLAINTEXT")

    def for_kafka_python(self) -> dict[str, Any]:
        return {
            "security_protocol": self.protocol,
            "ssl_context": self.tls,
            "sasl_mechanism": self.sasl or None,
            "sasl_plain_username": self.credentials.user,
            "sasl_plain_password": self.credentials.password,
        }

    def for_librdkafka(self) -> dict[str, str]:
        credentials = self.credentials
        system = ssl.get_default_verify_paths()
        options = {
            "security.protocol": self.protocol,
            "sasl.mechanism": self.sasl,
            "sasl.username": credentials.user,
            "sasl.password": credentials.password,
            # It has an OpenSSL of its own, which must trust what Python's does.
            "ssl.ca.location": self.tls and (credentials.ca_file or system.cafile or system.capath),
            "ssl.certificate.location": credentials.cert_file,
            "ssl.key.location": credentials.key_file or credentials.cert_file,
            "ssl.key.password": credentials.key_password,
        }
        return {name: value for name, value in options.items() if value}

    def diagnose(self, server: str) -> str | None:
        """Why this broker cannot be used, step by step, since the clients only say that they timed out.

        None if nothing listens there, or if nothing is wrong.
        """
        host, _, port = server.rpartition(":")
        try:
            connection = socket.create_connection((host.strip("[]"), int(port)), PROBE_SECONDS)
        except OSError:
            return None
        try:
            if self.tls:
                connection = self.tls.wrap_socket(connection, server_hostname=host.strip("[]"))
            connection.sendall(_sasl_handshake(self.sasl or "NONE"))
            reply = connection.recv(10)
        except TimeoutError:
            return None
        except OSError as error:
            unknown = "broke off the TLS handshake; if it does not use TLS, unset kafka.tls and its files"
            return explain_tls(str(error), "kafka") or (unknown if self.tls else None)
        finally:
            connection.close()
        if reply.startswith(TLS_ALERT):
            return "uses TLS; set kafka.tls = true or SENSIEVE_KAFKA_TLS=true"
        if len(reply) < 10:
            return None
        code = int.from_bytes(reply[8:])  # after the length and the correlation id
        if not self.sasl:
            return "wants a login; set kafka.sasl, a user and a password" if code == UNSUPPORTED_MECHANISM else None
        if code == UNSUPPORTED_MECHANISM:
            return f"does not offer {self.sasl}; set kafka.sasl to a mechanism that it does"
        if code == NO_SASL_HERE:
            return "does not use SASL on this port; unset kafka.sasl and the login"
        return self._try_login(server)

    def _try_login(self, server: str) -> str | None:
        options = {"bootstrap_servers": [server], "request_timeout_ms": PROBE_SECONDS * 1000, **self.for_kafka_python()}
        with closing(NetworkSelector()) as net, closing(KafkaConnectionManager(net, **options)) as manager:

            async def log_in() -> None:
                node = manager.cluster.bootstrap_brokers()[0].node_id
                await manager.get_connection(node, timeout_ms=PROBE_SECONDS * 1000, refresh_metadata_on_err=False)

            try:
                manager.run(log_in)
            except (SaslAuthenticationFailedError, KafkaConnectionError):  # the client may see only that it hung up
                return "refused the user or the password; correct SENSIEVE_KAFKA_USER and SENSIEVE_KAFKA_PASSWORD"
            except KafkaError:
                return None
        return None


def _sasl_handshake(mechanism: str) -> bytes:
    """Request 17, version 1, with no client id. Its answer tells whether and how a port wants a login."""
    request = struct.pack(">hhihh", 17, 1, 0, -1, len(mechanism)) + mechanism.encode()
    return len(request).to_bytes(4) + request
