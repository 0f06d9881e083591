"""Makes a worker from a configuration."""

from typing import Literal

from sensieve.config import Config
from sensieve.engines.cluster import Cluster, topics_for
from sensieve.engines.content_role import ContentRole
from sensieve.engines.context_role import ContextRole
from sensieve.engines.in_process import compile_kernels
from sensieve.engines.worker import Worker
from sensieve.formats.streams import decoder_for
from sensieve.store.connection import Connection

Stage = Literal["content", "context"]


def make_worker(stage: Stage, config: Config) -> Worker:
    """A wrong setting or address is an error here, whereas a running worker would wait for its server."""
    for source in config.settings.sources if stage == "content" else ():
        decoder_for(source, config)
    cluster, connection = Cluster(config.settings), Connection(config.settings)
    cluster.prepare(*topics_for(config))
    compile_kernels({rule.detector for rule in config.rules})
    return Worker((ContentRole if stage == "content" else ContextRole)(config, cluster, connection), connection)
