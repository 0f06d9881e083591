"""Makes a worker from a configuration."""

from typing import Literal

from sensieve.config import Config
from sensieve.engines.in_process import compile_kernels
from sensieve.formats.streams.decoders import decoder_for
from sensieve.kafka.cluster import Cluster
from sensieve.store.connection import Connection
from sensieve.worker.content_role import ContentRole
from sensieve.worker.context_role import ContextRole
from sensieve.worker.lifecycle import Worker
from sensieve.worker.topics import topics_for

Stage = Literal["content", "context"]


def make_worker(stage: Stage, config: Config) -> Worker:
    """Return a worker that is ready to run.

    A wrong setting or address is an error here, whereas a running worker would wait for its server.
    """
    if stage == "content":
        for source in config.settings.sources:
            decoder_for(source, config)  # refuses a source that cannot be decoded
    cluster = Cluster(config.settings)
    connection = Connection(config.settings)
    cluster.prepare(*topics_for(config))
    compile_kernels({rule.detector for rule in config.rules})
    if stage == "content":
        return Worker(ContentRole(config, cluster, connection), connection)
    return Worker(ContextRole(config, cluster, connection), connection)
