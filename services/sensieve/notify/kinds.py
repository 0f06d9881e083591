"""The kinds of receiver, by the names that `kind` takes in a `[[receivers]]` table."""

from sensieve.notify.alertmanager import Alertmanager
from sensieve.notify.receiver import Receiver
from sensieve.notify.webhook import Webhook

RECEIVERS: dict[str, type[Receiver]] = {
    "alertmanager": Alertmanager,
    "webhook": Webhook,
}
