"""The interface that every kind of receiver implements.

To add a kind:

1. Subclass `Receiver` in a new file, and implement `deliver`. webhook.py is a short example.
2. Add the class to `RECEIVERS` in kinds.py.
3. Add its name to `ReceiverSettings.kind` in config/settings.py.
"""

import zlib
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Mapping
from http import HTTPStatus
from typing import NamedTuple

from sensieve.config.settings import ReceiverSettings, Settings
from sensieve.core.errors import InputError, ReceiverTrouble
from sensieve.net.http_client import Answer, Endpoint, Unanswered
from sensieve.protocol.records import Alert

REQUEST_SECONDS = 10  # the timeout of a request
TURN_SECONDS = 1  # `deliver` should start no request after this long, since the courier has to poll and commit
LONGEST_PAUSE_SECONDS = 15.0  # between attempts, while they fail
REFUSAL_BYTES = 4096  # how much of a refusal is decoded, to quote its start


class Message(NamedTuple):
    """One record of the alert topic."""

    partition: int
    offset: int
    alert: Alert
    data: bytes  # the same alert, as the JSON that is in the topic


class Receiver(ABC):
    """A server that is told of alerts over HTTP.

    One courier calls it, always from the same thread. The courier appends messages to `waiting`, each sensor's in
    order, and calls `deliver` after every poll of Kafka. It never commits an offset past a message that is still in
    `waiting`. So delivery is at least once: after a crash, some messages come again.
    """

    def __init__(self, entry: ReceiverSettings, settings: Settings) -> None:
        """Check the settings, and raise InputError if they cannot work. Call no server: it may be away just now.

        `entry` is this receiver's `[[receivers]]` table. `settings` is for a subclass that needs more, such as Redis.
        """
        try:
            self._endpoint = Endpoint(entry.kind, entry.url, entry, REQUEST_SECONDS)
        except ValueError:
            raise InputError(
                f"the {entry.kind}'s URL is not valid", fix="write one such as http://127.0.0.1:9093"
            ) from None

        # It names the consumer group, so it must be the same at every start. It is in metrics, so it hides the URL.
        self.name = entry.name or f"{entry.kind}-{zlib.crc32(entry.url.encode()):08x}"
        self.waiting: deque[Message] = deque()
        self.delivered = 0  # how many messages have been taken out of `waiting` as delivered
        self.longest_pause_seconds = LONGEST_PAUSE_SECONDS

    @property
    def address(self) -> str:
        """The server's host and port, which are safe to log."""
        return self._endpoint.address

    def take_over(self) -> None:
        """Get ready to go on from the committed offsets, perhaps after another process has been delivering.

        The courier calls this before it reads any message, and again after every rebalance. A subclass that remembers
        something between messages loads it here, and calls this method too. It may raise ServerError, like `deliver`.
        """
        self.waiting.clear()

    @abstractmethod
    def deliver(self) -> None:
        """Send what is due. Take each message out of `waiting` once it cannot be lost, and count it in `delivered`.

        It is called even if nothing waits, so it can also send things by the clock. Messages that it leaves in
        `waiting` are there at the next call; see TURN_SECONDS.

        If a server is away or refuses, raise ServerError, as `post` does. The courier logs that, pauses and calls
        again, for as long as it takes. Any other exception ends the process.
        """

    def post(self, path: str, headers: Mapping[str, str], body: bytes) -> None:
        """Post JSON to `path`, which goes after the URL's own. Raises ReceiverTrouble unless the answer is 2xx."""
        try:
            answer = self._endpoint.request("POST", path, {"Content-Type": "application/json", **headers}, body)
        except Unanswered as error:
            fix = error.fix or "start it, or correct its URL"
            raise ReceiverTrouble(f"{self.address} {error.cause}", fix=fix) from None

        if not HTTPStatus.OK <= answer.status < HTTPStatus.MULTIPLE_CHOICES:
            raise self._refusal(answer)

    def _refusal(self, answer: Answer) -> ReceiverTrouble:
        cause = f"{self.address} answered {answer.status}"
        if answer.status < HTTPStatus.BAD_REQUEST:
            return ReceiverTrouble(cause, fix="redirections are not followed, so give the final URL")

        said = self._endpoint.quote(answer.body[:REFUSAL_BYTES].decode(errors="replace"))
        if said:
            return ReceiverTrouble(f"{cause}: {said}")
        return ReceiverTrouble(cause)
