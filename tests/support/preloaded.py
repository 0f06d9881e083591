"""What every forked command would otherwise spend five seconds on."""

import importlib

from sensieve.engines.in_process import compile_kernels

for name in (
    "sensieve.cli.main",
    "sensieve.cli.workers",
    "sensieve.cli.notify",
    "sklearn.cluster",
    "faust.transport.drivers.aiokafka",
):
    importlib.import_module(name)
compile_kernels()
