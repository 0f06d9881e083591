"""The fleets in Redis, for commands that show them."""

from sensieve.config import Config
from sensieve.context.fleet import Fleet
from sensieve.context.stage import ContextStage
from sensieve.store.checkpoints import Checkpoints
from sensieve.store.connection import Connection
from sensieve.store.trained import Trained


def load_fleets(config: Config) -> dict[str, Fleet]:
    """Each fleet as of its latest checkpoint, or as trained if no worker has met it yet."""
    connection = Connection(config.settings)
    fleets: dict[str, Fleet] = {}
    for fields in Checkpoints(connection, "context").peek():
        fleets |= ContextStage(config, fields).fleets
    trained = Trained(connection)
    for name, fields in trained.fleets([name for name in trained.fleet_names() if name not in fleets]).items():
        fleets[name] = Fleet(name, config.settings.context, fields)
    return dict(sorted(fleets.items()))
