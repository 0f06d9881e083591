"""Sends each message as one signed POST, by the Standard Webhooks specification."""

import base64
import hmac
import time
from urllib.parse import quote

from sensieve.config.settings import ReceiverSettings, Settings
from sensieve.core.errors import InputError
from sensieve.net.credentials import read_secret
from sensieve.notify.receiver import TURN_SECONDS, Message, Receiver

BASE64_PREFIX = "whsec_"  # a secret that starts with this is in base64; any other is taken as it is
LONGEST_ID = 100  # characters of an alert's id that go into a header


class Webhook(Receiver):
    """A URL that gets every alert as it is in the topic, in order."""

    def __init__(self, entry: ReceiverSettings, settings: Settings) -> None:
        super().__init__(entry, settings)
        self._key = _signing_key(read_secret("webhook", entry, "secret") or "")
        if not self._key:
            raise InputError(
                "a webhook needs a secret to sign with",
                fix="set SENSIEVE_WEBHOOK_SECRET or its secret_file, "
                "such as to whsec_ and the output of: openssl rand -base64 32",
            )

    def deliver(self) -> None:
        deadline = time.monotonic() + TURN_SECONDS
        while self.waiting and time.monotonic() < deadline:
            message = self.waiting[0]
            self.post("", self._signed_headers(message), message.data)
            self.waiting.popleft()
            self.delivered += 1

    def _signed_headers(self, message: Message) -> dict[str, str]:
        # The id is the same whenever a message is sent again, so that the server can tell.
        incident = quote(message.alert.id[:LONGEST_ID], safe="")
        message_id = f"{incident}-{message.alert.status}"
        timestamp = str(int(time.time()))

        signed = f"{message_id}.{timestamp}.".encode() + message.data
        signature = base64.b64encode(hmac.digest(self._key, signed, "sha256")).decode()
        return {"webhook-id": message_id, "webhook-timestamp": timestamp, "webhook-signature": f"v1,{signature}"}


def _signing_key(secret: str) -> bytes:
    """Return the bytes that a secret stands for.

    >>> _signing_key("whsec_a2V5"), _signing_key("key")
    (b'key', b'key')
    """
    if not secret.startswith(BASE64_PREFIX):
        return secret.encode()
    try:
        return base64.b64decode(secret.removeprefix(BASE64_PREFIX) + "==")  # its padding may have been left out
    except ValueError:
        raise InputError("the webhook's secret starts with whsec_, so the rest must be base64") from None
