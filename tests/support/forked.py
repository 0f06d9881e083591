"""Runs `sensieve` in a process of its own, forked from one that has loaded the libraries and the kernels."""

import multiprocessing
import os
import subprocess
import sys
from contextlib import suppress
from multiprocessing import forkserver
from unittest import mock

import tripwire


class Forked:
    """The part of Popen that the tests use."""

    def __init__(self, arguments, stdout, stderr, wire=None):
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(["preloaded"])
        with mock.patch.dict(os.environ, PYTHONPATH=os.pathsep.join(sys.path)):
            forkserver.ensure_running()
        self._arguments = list(map(str, arguments))
        self._process = context.Process(target=_run, args=(self._arguments, dict(os.environ), stdout, stderr, wire))
        for path in stdout, stderr:
            path.touch()
        self._process.start()
        self.pid, self.terminate, self.kill = self._process.pid, self._process.terminate, self._process.kill

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired(self._arguments, timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)


def _run(arguments, environment, stdout, stderr, wire):
    from sensieve.cli.main import main

    os.environ.clear()
    os.environ.update(environment)
    for number, path in (1, stdout), (2, stderr):
        os.dup2(os.open(path, os.O_WRONLY | os.O_APPEND), number)
    if wire:
        tripwire.lay(wire)
    sys.exit(main(arguments))
