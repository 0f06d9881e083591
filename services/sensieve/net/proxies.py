"""Chooses the proxy for a URL, by the variables HTTP_PROXY, HTTPS_PROXY and NO_PROXY.

urllib3 can talk to a proxy, but leaves it to its caller to say which.
"""

import os
from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network
from urllib.parse import SplitResult, unquote, urlsplit

from sensieve.core.errors import InputError
from sensieve.net.urls import DEFAULT_PORTS, split_http_url


@dataclass(frozen=True)
class Proxy:
    """A proxy that the environment names."""

    variable: str  # the one that names it, for messages
    scheme: str
    address: str  # the host and the port, without the login
    user: str | None
    password: str | None = field(repr=False)

    @property
    def url(self) -> str:
        return f"{self.scheme}://{self.address}"


def proxy_for(url: SplitResult) -> Proxy | None:
    """Return the proxy through which to call this URL, or None to call it directly.

    A server on this machine is always called directly, since a proxy would take "localhost" to mean its own machine.
    Raises InputError if the proxy that applies is not an HTTP proxy.
    """
    host = url.hostname or ""
    port = url.port or DEFAULT_PORTS[url.scheme]
    if is_this_machine(host):
        return None

    exemptions = os.environ.get(_spelling_in_use("NO_PROXY"), "")
    if is_exempt(host, port, exemptions):
        return None

    variable = _spelling_in_use(f"{url.scheme.upper()}_PROXY")
    value = os.environ.get(variable, "").strip()
    if not value:
        return None
    return _parse_proxy(variable, value, host)


def is_this_machine(host: str) -> bool:
    """Tell whether a host is a loopback address or a name for one. No name is looked up.

    >>> [is_this_machine(host) for host in ("localhost", "127.0.0.2", "::1", "10.0.0.1")]
    [True, True, True, False]
    """
    address = _as_ip_address(host)
    if address is not None:
        return address.is_loopback or address.is_unspecified  # calling 0.0.0.0 reaches this machine too
    return _is_in_domain(host, "localhost")


def is_exempt(host: str, port: int, no_proxy: str) -> bool:
    """Tell whether a value of NO_PROXY covers this server.

    Commas or spaces part its entries. Each is `*`, a network, or a domain or an address that may have a port.
    A domain covers its subdomains, with or without a leading dot.

    >>> is_exempt("hooks.example.com", 443, "example.com, 10.0.0.0/8")
    True
    >>> is_exempt("10.1.2.3", 9093, "example.com, 10.0.0.0/8")
    True
    >>> is_exempt("alertmanager", 9093, "alertmanager:80")
    False
    """
    entries = no_proxy.lower().replace(",", " ").split()
    return any(_entry_covers(entry, host, port) for entry in entries)


def _entry_covers(entry: str, host: str, port: int) -> bool:
    if entry == "*" or _is_in_network(host, entry):
        return True

    try:
        named = urlsplit("//" + entry.lstrip("*."))
        is_other_port = named.port not in (None, port)
    except ValueError:  # other programs read this variable too, and may know other forms
        return False
    if is_other_port or not named.hostname:
        return False

    if _as_ip_address(host) is not None:
        return _is_in_network(host, named.hostname)
    return _is_in_domain(host, named.hostname)


def _is_in_network(host: str, network: str) -> bool:
    """Tell whether `host` is an address in `network`, which may be a single address."""
    try:
        return ip_address(host) in ip_network(network, strict=False)
    except ValueError:
        return False


def _is_in_domain(host: str, domain: str) -> bool:
    host = host.removesuffix(".")
    domain = domain.removesuffix(".")
    return host == domain or host.endswith(f".{domain}")


def _as_ip_address(host: str) -> IPv4Address | IPv6Address | None:
    try:
        return ip_address(host)
    except ValueError:
        return None


def _spelling_in_use(variable: str) -> str:
    """Return the variable's name in lower case if that is set, since that wins in Python's own library too."""
    if variable.lower() in os.environ:
        return variable.lower()
    return variable


def _parse_proxy(variable: str, value: str, host: str) -> Proxy:
    if "://" not in value:
        value = f"http://{value}"
    try:
        url = split_http_url(value)
    except ValueError:
        # The value is not quoted, since it may hold a password.
        raise InputError(
            f"{variable} is not the URL of an HTTP proxy",
            fix=f"write one such as http://proxy.example.com:3128, or add {host} to NO_PROXY",
        ) from None

    _, _, address = url.netloc.rpartition("@")
    user = unquote(url.username) if url.username else None
    password = unquote(url.password) if url.password else None
    return Proxy(variable, url.scheme, address, user, password)
