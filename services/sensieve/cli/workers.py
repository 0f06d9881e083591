"""`sensieve content` and `sensieve context`: run one worker until it is told to stop."""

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
        engine = importlib.import_module(f"sensieve.engines.{args.engine}")
        worker.run(engine.connect, shutdown.on_signal())
        log.info("stopped")
