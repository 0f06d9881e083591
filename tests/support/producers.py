"""Readings as other people's producers write them, and a schema registry for those that need one."""

import base64
import json
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.serialization import MessageField, SerializationContext

from sensieve.core.times import EPOCH, MICROSECOND, rfc3339

LOGIN = "reader", "s3cret:/@"
MEASUREMENT = {
    "type": "record",
    "name": "Measurement",
    "fields": [
        {"name": "device", "type": "string"},
        {"name": "site", "type": "string"},
        {"name": "at", "type": {"type": "long", "logicalType": "timestamp-millis"}},
        {"name": "level", "type": ["null", "double"]},
    ],
}


class Registry(ThreadingHTTPServer):
    """Stands in for Confluent's, which no package registry serves. Confluent's own client is tested against it too."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url, self.schemas, self.subjects = f"http://127.0.0.1:{self.server_port}", [], {}
        self.down, self.requests = False, 0
        self.client = SchemaRegistryClient({"url": self.url, "basic.auth.user.info": ":".join(LOGIN)})
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def serializer(self, schema):
        serialize = AvroSerializer(self.client, json.dumps(schema) if isinstance(schema, dict) else schema)
        return lambda document: serialize(document, SerializationContext("any", MessageField.VALUE))


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self.server.schemas.append(stored := body | {"id": len(self.server.schemas) + 1})
        versions = self.server.subjects.setdefault(unquote(self.path.split("/")[2]), [])
        versions.append(stored)
        self._answer(200, {"id": stored["id"]})

    def do_GET(self):
        self.server.requests += 1
        path = urlsplit(self.path).path
        if self.server.down:
            self._answer(503, {})
        elif self.headers["Authorization"] != "Basic " + base64.b64encode(":".join(LOGIN).encode()).decode():
            self._answer(401, {"error_code": 401})
        elif by_id := re.fullmatch(r"/schemas/ids/(\d+)", path):
            known = 0 < int(by_id[1]) <= len(self.server.schemas)
            self._answer(*((200, self.server.schemas[int(by_id[1]) - 1]) if known else (404, {"error_code": 40403})))
        elif version := re.fullmatch(r"/subjects/([^/]+)/versions/(\d+)", path):
            subject, number = unquote(version[1]), int(version[2])
            self._answer(200, self.server.subjects[subject][number - 1] | {"subject": subject, "version": number})
        else:
            self._answer(404, {"error_code": 404})

    def _answer(self, status, document):
        self.send_response(status)
        self.send_header("Content-Length", str(len(body := json.dumps(document).encode())))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        """Quiet."""


def as_json(document):
    return json.dumps(document).encode()


def forms(registry):
    """For each format: a source's mapping, and how to write one time's {sensor: value} at a site as records."""
    avro = registry.serializer(MEASUREMENT)
    return {
        "sensieve": (
            {},
            lambda site, time, values: [
                as_json({"sensor_id": name, "timestamp": rfc3339(time), "value": value, "context": {"site": site}})
                for name, value in values.items()
            ],
        ),
        "json": (
            {"each": "payload.points", "sensor": "name", "values": ["v"], "time": "meta.at", "time_format": "ms"},
            lambda site, time, values: [
                as_json(
                    {
                        "meta": {"at": time // 1000, "site": site},
                        "payload": {"points": [{"name": name, "v": str(value)} for name, value in values.items()]},
                    }
                )
            ],
        ),
        "influx": (
            {"sensor": "{device}"},
            lambda site, time, values: [
                f"level,site={site},device={name} value={value} {time * 1000}\n".encode()
                for name, value in values.items()
            ],
        ),
        "telegraf": (
            {"sensor": "{@field}"},
            lambda site, time, values: [
                as_json({"name": "level", "tags": {"site": site}, "fields": values, "timestamp": time // 10**6})
            ],
        ),
        "senml": (
            {"context": {"site": "@key"}},
            lambda site, time, values: [as_json([{"bt": time / 1e6}, *({"n": n, "v": v} for n, v in values.items())])],
        ),
        "avro": (
            {"time": "at", "values": ["level"]},
            lambda site, time, values: [
                avro({"device": name, "site": site, "at": EPOCH + time * MICROSECOND, "level": value})
                for name, value in values.items()
            ],
        ),
        "json-schema": (
            {},
            lambda site, time, values: [
                b"\0\0\0\0\7" + as_json({"sensorId": name, "ts": time, "value": value, "site": site})
                for name, value in values.items()
            ],
        ),
    }
