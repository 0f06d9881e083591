import importlib
import logging
from argparse import Namespace

from sensieve.cli.inputs import load_config
from sensieve.cli.logs import logged
from sensieve.engines import health, stopping
from sensieve.engines.service import make_worker

log = logging.getLogger(__name__)


def run(args: Namespace) -> None:
    with logged(args):
        worker = make_worker(args.command, load_config(args))
        health.serve(args.command, worker.role.metrics.registry, worker.status, args.metrics_host, args.metrics_port)
        worker.run(importlib.import_module(f"sensieve.engines.{args.engine}").connect, stopping.on_signal())
        log.info("stopped")
