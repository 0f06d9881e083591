"""Real Prometheus and Alertmanager servers on loopback, and a webhook that a test can break."""

import http.client
import http.server
import json
import os
import shutil
import threading
from contextlib import closing
from pathlib import Path
from urllib.parse import urlencode

import pytest

from sensieve.demo.servers import LOOPBACK, Server, on_free_ports, on_same_ports

DEPLOY = Path(__file__).parents[2] / "deploy"


def tool(name):
    if not (path := shutil.which(name)):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {name}, which .ci/run installs")
    return path


def call(port, path, body=None):
    try:
        with closing(http.client.HTTPConnection(LOOPBACK, port, timeout=30)) as connection:
            connection.request("POST" if body else "GET", path, body, {"Content-Type": "application/json"})
            response = connection.getresponse()
            return response.status, response.read()
    except OSError:
        return None, b""


class _Server(Server):
    def __init__(self, name, folder, *options, port=None):
        def start(port):
            command = [tool(name), f"--web.listen-address={LOOPBACK}:{port}", *options]
            Server.__init__(self, command, folder / f"{name}.log", port, error_pattern="level=(error|ERROR)|error:")
            self.wait_until_it_says('msg="Listening on"')

        if port:
            on_same_ports(lambda: start(port))
        else:
            on_free_ports(start)
        self.url = f"http://{self.address}"
        self.wait_until(lambda: call(self.port, "/-/ready")[0] == 200)


class Alertmanager(_Server):
    def __init__(self, folder, config=DEPLOY / "alertmanager" / "alertmanager.yml", port=None):
        options = f"--config.file={config}", f"--storage.path={folder}/alertmanager", "--cluster.listen-address="
        super().__init__("prometheus-alertmanager", folder, *options, port=port)

    def firing(self):
        return json.loads(call(self.port, "/api/v2/alerts")[1])


class Prometheus(_Server):
    """With the shipped configuration, but for its files of addresses."""

    def __init__(self, folder, **ports):
        shutil.copytree(DEPLOY / "prometheus", config := folder / "prometheus")
        for file in (config / "targets").iterdir():
            file.write_text(json.dumps([{"targets": [f"{LOOPBACK}:{port}" for port in ports[file.stem]]}]))
        super().__init__(
            "prometheus", folder, f"--config.file={config}/prometheus.yml", f"--storage.tsdb.path={config}/data"
        )

    def ask(self, what, **parameters):
        status, body = call(self.port, f"/api/v1/{what}?{urlencode(parameters)}")
        assert status == 200, body
        return json.loads(body)["data"]


class Hook(http.server.ThreadingHTTPServer):
    """It keeps what it is sent, or passes that on to another port. It fails the next `failures` requests."""

    def __init__(self, behind=None):
        self.received, self.refused, self.failures = [], [], 0
        hook = self

        class Handler(http.server.BaseHTTPRequestHandler):
            def do_POST(self):
                request, status = (dict(self.headers), self.rfile.read(int(self.headers["Content-Length"]))), 204
                if hook.failures > 0:
                    hook.failures, status = hook.failures - 1, 503
                elif behind:
                    status = call(behind, self.path, request[1])[0] or 502
                (hook.received if status < 300 else hook.refused).append(request)
                self.send_response(status)
                self.end_headers()

            def log_message(self, *_):
                pass

        super().__init__((LOOPBACK, 0), Handler)
        self.url = f"http://{LOOPBACK}:{self.server_port}"
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def bodies(self):
        return [json.loads(body) for _, body in self.received]
