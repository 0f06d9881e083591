"""`sensieve tail`: print the alerts in Kafka."""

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
    """Print each alert on a line, until the command is stopped or, with `--no-follow`, the topic ends."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    cluster = Cluster(load_config(args).settings)
    console = Console()
    with suppress(KeyboardInterrupt):  # the usual way to end it
        for records in tail(cluster, from_start=not args.new, follow=not args.no_follow):
            for record in records:
                _print_record(record, console, cluster.name("alerts"))
            sys.stdout.flush()


def _print_record(record: bytes, console: Console, topic: str) -> None:
    """Print an alert in words on a terminal. Elsewhere print its own JSON, with any fields that `Alert` lacks."""
    try:
        alert = msgspec.json.decode(record, type=Alert)
    except (msgspec.MsgspecError, ValueError) as error:
        say(f"warning: a record in {topic} is not an alert: {error}")
        return
    if sys.stdout.isatty():
        print_message(console, alert)
    else:
        on_one_line = msgspec.json.format(record, indent=-1)
        sys.stdout.buffer.write(on_one_line + b"\n")
