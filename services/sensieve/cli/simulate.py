import signal
import time
from argparse import Namespace
from contextlib import closing, suppress

from sensieve.cli.inputs import load_config, say
from sensieve.core.times import SECOND
from sensieve.demo import live
from sensieve.kafka.cluster import Cluster
from sensieve.kafka.publish_and_tail import publish
from sensieve.runtime.clock import wall_clock


def run(args: Namespace) -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    config = load_config(args)
    now = wall_clock()
    sent = now - live.HISTORY
    calm_until = now - 2 * live.ROUND
    with closing(Cluster(config.settings)) as cluster, suppress(KeyboardInterrupt):  # the usual way to end it
        say(f"Publishing {len(live.IDS)} simulated sensors to {config.settings.published}, with some faults.")
        while True:
            publish(cluster, config, [live.readings(sent, sent := wall_clock(), calm_until)])
            time.sleep((live.CADENCE - wall_clock() % live.CADENCE) / SECOND + 0.01)
