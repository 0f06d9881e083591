"""Passwords and certificates, from the environment or from files. They are kept out of every message."""

import os
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from sensieve.config.settings import Access
from sensieve.core.errors import InputError
from sensieve.core.text import as_typed

HIDDEN = "***"  # stands for a secret in a message

_CERTIFICATE_KEYS = ("ca_file", "cert_file", "key_file")
_SECRET_KEYS = ("password", "key_password", "secret")
# What a server tells OpenSSL when it does not accept the client's certificate, or got none.
_CLIENT_CERTIFICATE_ALERTS = ("certificate required", "bad certificate", "unknown ca", "certificate unknown")


@dataclass(frozen=True)
class Credentials:
    """The login and the certificates for one server."""

    server: str  # its name in settings and environment variables, such as "kafka"
    user: str | None
    ca_file: str | None
    cert_file: str | None
    key_file: str | None
    password: str | None = field(repr=False)
    key_password: str | None = field(repr=False)

    @classmethod
    def load(cls, server: str, access: Access) -> "Credentials":
        """Read a server's passwords. Raises InputError if a file that `access` names cannot be read."""
        for key in _CERTIFICATE_KEYS:
            path = getattr(access, key)
            if path:
                _read_file(server, key, path)  # only to fail now, and with the setting's name

        if access.key_file and not access.cert_file:
            raise InputError(
                f"{server}.key_file needs the certificate that it belongs to", fix=f"set {server}.cert_file"
            )

        return cls(
            server=server,
            user=access.user,
            ca_file=access.ca_file,
            cert_file=access.cert_file,
            key_file=access.key_file,
            password=read_secret(server, access, "password"),
            key_password=read_secret(server, access, "key_password"),
        )

    @property
    def has_certificates(self) -> bool:
        return bool(self.ca_file or self.cert_file)

    def tls(self) -> ssl.SSLContext:
        """Return a TLS context that verifies the server's certificate and name, and offers the client's certificate."""
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
        except ssl.SSLError:
            raise InputError(f"{self.server}.ca_file holds no certificate", fix="give a file in PEM format") from None

        if self.cert_file:
            password = self.key_password or ""  # with None, OpenSSL would ask on the terminal
            try:
                context.load_cert_chain(self.cert_file, self.key_file, password)
            except ssl.SSLError:
                raise InputError(
                    f"{self.server}.cert_file and key_file are not a certificate and its key in PEM format, "
                    f"or the key needs the right SENSIEVE_{self.server.upper()}_KEY_PASSWORD"
                ) from None
        return context

    def scrub(self, text: object) -> str:
        """Return the text with the passwords hidden. Use it on all that a library or a server says.

        >>> credentials = Credentials("redis", "ann", None, None, None, password="s3cret", key_password=None)
        >>> credentials.scrub("unknown command: AUTH ann s3cret")
        'unknown command: AUTH ann ***'
        """
        scrubbed = str(text)
        for secret in self.password, self.key_password:
            if secret:
                scrubbed = scrubbed.replace(secret, HIDDEN)
        return scrubbed


class TlsProblem(NamedTuple):
    """Why a TLS handshake failed, in plain words."""

    cause: str  # it goes on from the server's name: "has a certificate that ..."
    fix: str


def tls_problem(error: str, server: str) -> TlsProblem | None:
    """Return the cause and the fix if `error` is one of OpenSSL's usual messages.

    >>> tls_problem("[SSL: CERTIFICATE_VERIFY_FAILED] certificate has expired", "kafka")
    TlsProblem(cause='has a certificate that has expired', fix='renew it')
    """
    words = error.lower().replace("_", " ")
    if "mismatch" in words:
        return TlsProblem("has a certificate for another name", "use the name that is in it")
    if "certificate has expired" in words:
        return TlsProblem("has a certificate that has expired", "renew it")
    if "certificate verify failed" in words:
        fix = f"set {server}.ca_file to the authority that signed it"
        return TlsProblem("has a certificate that is not trusted", fix)
    if any(alert in words for alert in _CLIENT_CERTIFICATE_ALERTS):
        return TlsProblem("wants a client certificate that it trusts", f"set {server}.cert_file and key_file")
    return None


def read_secret(server: str, access: Access, key: str) -> str | None:
    """Return a secret from the variable SENSIEVE_{SERVER}_{KEY}, or else from the file that `{key}_file` names."""
    secret = os.environ.get(f"SENSIEVE_{server}_{key}".upper())
    if not secret:
        secret = _read_secret_file(server, access, f"{key}_file")
    if secret and not secret.isprintable():
        raise InputError(f"the {key} for {server} holds a line break, a control character or bytes that are not UTF-8")
    return secret


def _read_secret_file(server: str, access: Access, key: str) -> str | None:
    """Return the text of the file that the setting `key` names, or None if that is not set."""
    path = getattr(access, key)
    if not path:
        return None

    try:
        text = as_typed(_read_file(server, key, path))
    except UnicodeDecodeError:
        raise InputError(f"{server}.{key} is not UTF-8 text", fix="save it as UTF-8") from None

    secret = text.rstrip("\r\n")
    if not secret:
        raise InputError(f"{server}.{key} is empty", fix="write the password in it")
    return secret


def _read_file(server: str, key: str, path: str) -> bytes:
    try:
        return Path(path).read_bytes()
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", "not a path")
        if key.startswith(_SECRET_KEYS):  # the password itself may have been put where its file's name belongs
            raise InputError(f"{server}.{key}: {reason}") from None
        raise InputError(f"{server}.{key} {path}: {reason}") from None
