"""The command `sensieve notify`: it runs one courier for each receiver, until it is stopped."""

import logging
from argparse import Namespace
from contextlib import closing
from dataclasses import dataclass

from sensieve.cli.inputs import load_config
from sensieve.cli.logs import logged
from sensieve.config.loading import override_access
from sensieve.config.settings import ReceiverSettings, Settings
from sensieve.core.errors import InputError
from sensieve.kafka.cluster import Cluster
from sensieve.notify.courier import Courier
from sensieve.notify.kinds import RECEIVERS
from sensieve.notify.receiver import Receiver
from sensieve.runtime import probes, shutdown
from sensieve.runtime.metrics import NotifyMetrics

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Status:
    """What the probes report. A receiver that is away does not make the process unready; its metrics tell of that."""

    couriers: list[Courier]

    @property
    def alive(self) -> bool:
        return not any(courier.is_stalled for courier in self.couriers)

    @property
    def not_ready(self) -> str | None:
        if all(courier.has_joined for courier in self.couriers):
            return None
        return "joining the group"


def run(args: Namespace) -> None:
    """Deliver alerts until a signal comes, or a courier crashes."""
    with logged(args):
        settings = load_config(args).settings
        receivers = _make_receivers([*settings.receivers, *_entries_from_flags(args)], settings)
        with closing(Cluster(settings)) as cluster:
            cluster.prepare("alerts")

        metrics = NotifyMetrics([receiver.name for receiver in receivers])
        stop = shutdown.on_signal()
        couriers = [Courier(receiver, settings, metrics, stop) for receiver in receivers]
        probes.serve("notify", metrics.registry, _Status(couriers), args.metrics_host, args.metrics_port)

        for courier in couriers:
            courier.start()
        for courier in couriers:
            courier.join()

        for courier in couriers:
            if courier.crash:
                raise courier.crash
        log.info("stopped")


def _entries_from_flags(args: Namespace) -> list[ReceiverSettings]:
    """Return the receivers of --alertmanager and --webhook, as if they were `[[receivers]]` tables."""
    entries = [ReceiverSettings(kind="alertmanager", url=url) for url in args.alertmanager or ()]
    entries += [ReceiverSettings(kind="webhook", url=url) for url in args.webhook or ()]
    for entry in entries:
        override_access(entry.kind, entry)
    return entries


def _make_receivers(entries: list[ReceiverSettings], settings: Settings) -> list[Receiver]:
    if not entries:
        raise InputError(
            "there is nobody to notify", fix="give --alertmanager URL or --webhook URL, or add [[receivers]]"
        )
    receivers = [RECEIVERS[entry.kind](entry, settings) for entry in entries]

    names = [receiver.name for receiver in receivers]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f'the receiver "{name}" is given twice', fix="leave one out, or give each a name")
    return receivers
