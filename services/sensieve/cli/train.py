"""`sensieve train`: learn from files, and leave what was learned in Redis for the workers."""

from argparse import Namespace

from sensieve.cli.inputs import load_config, open_readings, say, with_progress
from sensieve.cli.output import summary
from sensieve.core.text import counted
from sensieve.engines.in_process import InProcessEngine
from sensieve.store.checkpoints import Checkpoints
from sensieve.store.connection import Connection
from sensieve.store.trained import Trained


def run(args: Namespace) -> None:
    config = load_config(args)
    readings = open_readings(args, config)
    connection = Connection(config.settings)
    engine = InProcessEngine(config)
    for _ in engine.stream(with_progress(readings, "Learning")):
        pass
    sensors = engine.content.sensors.export()
    fleets = engine.context.fleets
    Trained(connection).save(sensors, {name: fleet.export() for name, fleet in fleets.items()})
    profiles = sum(len(fleet.profiles.names) for fleet in fleets.values())
    say(summary(engine))
    say(f"Stored {counted(len(sensors), 'sensor')} and {counted(profiles, 'profile')} in Redis. No alert was sent.")
    if Checkpoints(connection, "content").partitions(with_field="sensor"):
        say(
            "warning: workers have already run under this prefix, and keep what they have learned; "
            "they take up only the sensors and fleets that are new to them"
        )
