import importlib
import logging
import signal
import sys
from argparse import Namespace

from sensieve.cli.inputs import load_config
from sensieve.engines import health, stopping
from sensieve.engines.service import make_worker

log = logging.getLogger(__name__)


def run(args: Namespace) -> None:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())  # until the engine runs there is nothing to save
    logging.basicConfig(level=logging.INFO, format=f"%(asctime)s %(levelname)s {args.command}: %(message)s")
    worker = make_worker(args.command, load_config(args))
    health.serve(worker, args.metrics_host, args.metrics_port)
    worker.run(importlib.import_module(f"sensieve.engines.{args.engine}").connect, stopping.on_signal())
    log.info("stopped")
