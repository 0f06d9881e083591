import importlib
import logging
from argparse import Namespace

from sensieve.cli.inputs import load_config
from sensieve.cli.logs import logged
from sensieve.runtime import probes, shutdown
from sensieve.worker.startup import make_worker

log = logging.getLogger(__name__)


def run(args: Namespace) -> None:
    with logged(args):
        worker = make_worker(args.command, load_config(args))
        probes.serve(args.command, worker.role.metrics.registry, worker.status, args.metrics_host, args.metrics_port)
        worker.run(importlib.import_module(f"sensieve.engines.{args.engine}").connect, shutdown.on_signal())
        log.info("stopped")
