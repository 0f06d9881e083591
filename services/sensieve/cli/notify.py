import logging
from argparse import Namespace
from contextlib import closing
from dataclasses import dataclass

from sensieve.cli.inputs import load_config
from sensieve.cli.logs import logged
from sensieve.config.loading import override_access
from sensieve.config.settings import ReceiverSettings
from sensieve.core.errors import InputError
from sensieve.kafka.cluster import Cluster
from sensieve.notify.alertmanager import Alertmanager
from sensieve.notify.courier import Courier
from sensieve.notify.receiver import Receiver
from sensieve.notify.webhook import Webhook
from sensieve.runtime import probes, shutdown
from sensieve.runtime.metrics import NotifyMetrics
from sensieve.store.connection import Connection

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Status:
    """A receiver that is away does not make the process unready; its metrics tell."""

    couriers: list[Courier]

    @property
    def alive(self) -> bool:
        return not any(each.stalled for each in self.couriers)

    @property
    def not_ready(self) -> str | None:
        return None if all(each.joined for each in self.couriers) else "joining the group"


def run(args: Namespace) -> None:
    with logged(args):
        settings = load_config(args).settings
        given = [
            ReceiverSettings(kind=kind, url=url)
            for kind in ("alertmanager", "webhook")
            for url in getattr(args, kind) or ()
        ]
        for each in given:
            override_access(each.kind, each)
        receivers: list[Receiver] = [
            Webhook(each) if each.kind == "webhook" else Alertmanager(each, Connection(settings))
            for each in (*settings.receivers, *given)
        ]
        if not receivers:
            raise InputError(
                "there is nobody to notify; give --alertmanager URL or --webhook URL, or add [[receivers]]"
            )
        names = [each.name for each in receivers]
        if twice := next((name for name in names if names.count(name) > 1), None):
            raise InputError(f'the receiver "{twice}" is given twice; leave one out, or give each a name')
        with closing(Cluster(settings)) as cluster:
            cluster.prepare("alerts")
        metrics = NotifyMetrics(names)
        stop = shutdown.on_signal()
        couriers = [Courier(each, settings, metrics, stop) for each in receivers]
        probes.serve("notify", metrics.registry, _Status(couriers), args.metrics_host, args.metrics_port)
        for courier in couriers:
            courier.start()
        for courier in couriers:
            courier.join()
        if crash := next((each.crash for each in couriers if each.crash), None):
            raise crash
        log.info("stopped")
