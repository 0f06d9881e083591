import importlib
import logging
import signal
import sys
from argparse import Namespace

from sensieve.cli.inputs import load_config
from sensieve.engines import health, stopping
from sensieve.engines.cluster import Cluster, topics_for
from sensieve.engines.in_process import compile_kernels
from sensieve.engines.roles import ContentRole, ContextRole
from sensieve.engines.worker import Worker
from sensieve.store.connection import Connection
from sensieve.store.trained import Trained

log = logging.getLogger(__name__)


def run(args: Namespace) -> None:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())  # until the engine runs there is nothing to save
    logging.basicConfig(level=logging.INFO, format=f"%(asctime)s %(levelname)s {args.command}: %(message)s")
    config = load_config(args)
    cluster, connection = Cluster(config.settings), Connection(config.settings)
    cluster.prepare(*topics_for(config))
    compile_kernels({rule.detector for rule in config.rules})
    role = (ContentRole if args.command == "content" else ContextRole)(config, cluster, Trained(connection))
    worker = Worker(role, connection)
    health.serve(worker, args.metrics_host, args.metrics_port)
    worker.run(importlib.import_module(f"sensieve.engines.{args.engine}").connect, stopping.on_signal())
    log.info("stopped")
