"""Each message as one signed POST, by the Standard Webhooks specification."""

import base64
import binascii
import hmac
import time
from urllib.parse import quote

from sensieve.config.settings import ReceiverSettings
from sensieve.core.errors import InputError
from sensieve.net.credentials import secret_of
from sensieve.notify.receiver import Receiver

TURN_SECONDS = 1  # then the courier has to poll, and commit


class Webhook(Receiver):
    def __init__(self, settings: ReceiverSettings) -> None:
        super().__init__(settings)
        secret = secret_of("webhook", settings, "secret") or ""
        try:
            encoded = secret.startswith("whsec_")
            self._key = base64.b64decode(secret.removeprefix("whsec_") + "==") if encoded else secret.encode()
        except (binascii.Error, ValueError):
            raise InputError("the webhook's secret starts with whsec_, so the rest must be base64") from None
        if not self._key:
            raise InputError(
                "a webhook needs a secret to sign with; set SENSIEVE_WEBHOOK_SECRET or its secret_file, "
                "such as to whsec_ and the output of: openssl rand -base64 32"
            )

    def deliver(self) -> None:
        deadline = time.monotonic() + TURN_SECONDS
        while self.waiting and time.monotonic() < deadline:
            message = self.waiting[0]
            name = f"{quote(message.alert.id[:100], safe='')}-{message.alert.status}"
            now = str(int(time.time()))
            signature = base64.b64encode(hmac.digest(self._key, f"{name}.{now}.".encode() + message.data, "sha256"))
            headers = {"webhook-id": name, "webhook-timestamp": now, "webhook-signature": f"v1,{signature.decode()}"}
            self._post("", headers, message.data)
            self.waiting.popleft()
            self.delivered += 1
