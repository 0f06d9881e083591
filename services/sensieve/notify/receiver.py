"""What a courier asks of a receiver."""

import zlib
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

from sensieve.config.settings import ReceiverSettings
from sensieve.core.errors import InputError, ReceiverTrouble
from sensieve.net.http_client import Endpoint, Unanswered
from sensieve.protocol.records import Alert

REQUEST_SECONDS = 10


class Message(NamedTuple):
    partition: int
    offset: int
    alert: Alert
    data: bytes


class Receiver(ABC):
    def __init__(self, settings: ReceiverSettings) -> None:
        try:
            self._endpoint = Endpoint(settings.kind, settings.url, settings, REQUEST_SECONDS)
        except ValueError:
            raise InputError(
                f"the {settings.kind}'s URL is not valid; write one such as http://127.0.0.1:9093"
            ) from None
        self.name = settings.name or f"{settings.kind}-{zlib.crc32(settings.url.encode()):08x}"
        self.waiting: deque[Message] = deque()  # whoever takes over must read these again
        self.delivered = 0  # messages
        self.longest_pause = 15.0  # seconds between attempts

    @property
    def address(self) -> str:
        return self._endpoint.address

    def take_over(self) -> None:
        """Go on from where the last courier stopped."""
        self.waiting.clear()

    @abstractmethod
    def deliver(self) -> None:
        """Send what is due, and take out of `waiting` what is safe. After ServerError it is called again."""

    def _post(self, path: str, headers: Mapping[str, str], body: bytes) -> None:
        try:
            status, answer = self._endpoint.request("POST", path, {"Content-Type": "application/json", **headers}, body)
        except Unanswered as cause:
            raise ReceiverTrouble(
                f"{self.address} {str(cause) or 'does not answer; start it, or correct its URL'}"
            ) from None
        if not 200 <= status < 300:
            said = self._endpoint.credentials.scrub(answer[:4096].decode(errors="replace")).strip()[:200]
            cure = (
                "; redirections are not followed, so give the final URL" if status < 400 else f": {said}" * bool(said)
            )
            raise ReceiverTrouble(f"{self.address} answered {status}{cure}")
