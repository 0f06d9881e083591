"""Checks the URLs of HTTP servers and proxies."""

from urllib.parse import SplitResult, urlsplit

from urllib3.util import parse_url

DEFAULT_PORTS = {"http": 80, "https": 443}


def split_http_url(url: str) -> SplitResult:
    """Return the parts of an http or https URL.

    Raises ValueError if no request could be sent to it. Do not show that error: it may quote a secret in the URL.

    >>> split_http_url("https://example.com:8443/hook").netloc
    'example.com:8443'
    """
    if not (url.isascii() and url.isprintable()) or " " in url:
        raise ValueError("a character needs escaping")

    parts = urlsplit(url)
    if parts.scheme not in DEFAULT_PORTS or not parts.hostname or parts.port == 0:
        raise ValueError("the scheme, the host or the port is wrong")

    # Each of these raises a kind of ValueError, which would otherwise come with the first request.
    parts.hostname.encode("idna")  # if a part of the name is empty or too long
    parse_url(url)
    return parts
