"""Passwords and certificates, from the environment or from files. They are kept out of every message."""

import os
import ssl
from dataclasses import dataclass, field
from pathlib import Path

from sensieve.config.settings import Access
from sensieve.core.errors import InputError
from sensieve.core.text import as_typed


@dataclass(frozen=True)
class Credentials:
    server: str  # such as "kafka"
    user: str | None
    ca_file: str | None
    cert_file: str | None
    key_file: str | None
    password: str | None = field(repr=False)
    key_password: str | None = field(repr=False)

    @classmethod
    def load(cls, server: str, access: Access) -> "Credentials":
        for key in "ca_file", "cert_file", "key_file":
            if path := getattr(access, key):
                _read(server, key, path)
        if access.key_file and not access.cert_file:
            raise InputError(f"{server}.key_file needs the certificate that it belongs to; set {server}.cert_file")
        passwords = (secret_of(server, access, key) for key in ("password", "key_password"))
        return cls(server, access.user, access.ca_file, access.cert_file, access.key_file, *passwords)

    @property
    def has_certificates(self) -> bool:
        return bool(self.ca_file or self.cert_file)

    def tls(self) -> ssl.SSLContext:
        """It verifies the server's certificate and name."""
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
        except ssl.SSLError:
            raise InputError(f"{self.server}.ca_file holds no certificate; give a file in PEM format") from None
        try:
            if self.cert_file:  # with no password at all, OpenSSL would ask on the terminal
                context.load_cert_chain(self.cert_file, self.key_file, self.key_password or "")
        except ssl.SSLError:
            raise InputError(
                f"{self.server}.cert_file and key_file are not a certificate and its key in PEM format, "
                f"or the key needs the right SENSIEVE_{self.server.upper()}_KEY_PASSWORD"
            ) from None
        return context

    def scrub(self, text: object) -> str:
        """For what a library or a server has said, which may quote what it was sent."""
        scrubbed = str(text)
        for secret in self.password, self.key_password:
            if secret:
                scrubbed = scrubbed.replace(secret, "***")
        return scrubbed


def explain_tls(error: str, server: str) -> str | None:
    """The cause and the cure, if OpenSSL's message is one of the usual ones."""
    error = error.lower().replace("_", " ")
    if "mismatch" in error:
        return "has a certificate for another name; use the name that is in it"
    if "certificate has expired" in error:
        return "has a certificate that has expired; renew it"
    if "certificate verify failed" in error:
        return f"has a certificate that is not trusted; set {server}.ca_file to the authority that signed it"
    if any(
        alert in error for alert in ("certificate required", "bad certificate", "unknown ca", "certificate unknown")
    ):
        return f"wants a client certificate that it trusts; set {server}.cert_file and key_file"
    return None


def secret_of(server: str, access: Access, key: str) -> str | None:
    secret = os.environ.get(f"SENSIEVE_{server}_{key}".upper())
    if not secret and (path := getattr(access, f"{key}_file")):
        try:
            secret = as_typed(_read(server, f"{key}_file", path)).rstrip("\r\n")
        except UnicodeDecodeError:
            raise InputError(f"{server}.{key}_file is not UTF-8 text; save it as UTF-8") from None
        if not secret:
            raise InputError(f"{server}.{key}_file is empty; write the password in it")
    if secret and not secret.isprintable():
        raise InputError(f"the {key} for {server} holds a line break, a control character or bytes that are not UTF-8")
    return secret or None


def _read(server: str, key: str, path: str) -> bytes:
    try:
        return Path(path).read_bytes()
    except (OSError, ValueError) as error:
        # A password that was put where its file's name belongs must not be shown.
        name = "" if key.startswith(("password", "key_password", "secret")) else f" {path}"
        raise InputError(f"{server}.{key}{name}: {getattr(error, 'strerror', 'not a path')}") from None
