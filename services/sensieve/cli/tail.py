import signal
import sys
from argparse import Namespace
from contextlib import suppress

import msgspec
from rich.console import Console

from sensieve.cli.inputs import load_config, say
from sensieve.cli.output import print_message
from sensieve.kafka.cluster import Cluster
from sensieve.kafka.publish_and_tail import tail
from sensieve.protocol.records import Alert


def run(args: Namespace) -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    cluster = Cluster(load_config(args).settings)
    console = Console()
    with suppress(KeyboardInterrupt):  # the usual way to end it
        for records in tail(cluster, from_start=not args.new, follow=not args.no_follow):
            for record in records:
                try:
                    alert = msgspec.json.decode(record, type=Alert)
                except (msgspec.MsgspecError, ValueError) as error:
                    say(f"warning: a record in {cluster.name('alerts')} is not an alert: {error}")
                    continue
                if sys.stdout.isatty():
                    print_message(console, alert)
                else:
                    sys.stdout.buffer.write(msgspec.json.format(record, indent=-1) + b"\n")
            sys.stdout.flush()
