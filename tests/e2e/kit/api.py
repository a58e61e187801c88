"""A client of the API that holds every response against the OpenAPI document that is served."""

import contextlib
import http.client
import json
import re
import socket
from dataclasses import dataclass

import jsonschema

from .appliance import PATIENCE, wait_for
from .gb import Gb
from .s1 import S1

OCTETS = {"Content-Type": "application/octet-stream"}
SOCKET = {"socket": "api.sock"}


def temporary(link, phone):
    """The phone's temporary identity on a link, as the API writes it."""
    if isinstance(link, Gb):
        return f"tlli-{phone.tmsi:08x}"
    if isinstance(link, S1):
        return f"s-tmsi-{link.nas.MME_CODE.hex()}{phone.tmsi:08x}"
    return f"5g-s-tmsi-{link.nas.s_tmsi(phone).hex()}"


def closed(schema):
    """The schema, refusing any field that it does not describe."""
    if isinstance(schema, list):
        return [closed(item) for item in schema]
    if not isinstance(schema, dict):
        return schema
    strict = {"additionalProperties": False} if "properties" in schema else {}
    return strict | {key: closed(value) for key, value in schema.items()}


@dataclass
class Response:
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    def json(self):
        return json.loads(self.body)

    @property
    def problem(self):
        assert self.status >= 400
        assert self.json()["status"] == self.status
        return self.status, self.json()["code"]


class Api:
    def __init__(self, appliance):
        self.appliance, self.path = appliance, appliance.folder / SOCKET["socket"]
        self.document = closed(json.loads(appliance.http("GET", "/openapi.json")[1]))

    def connect(self):
        stream = socket.socket(socket.AF_UNIX)
        stream.settimeout(PATIENCE)
        stream.connect(str(self.path))
        return stream

    @contextlib.contextmanager
    def open(self, method, path, body=None, headers=None):
        with contextlib.closing(http.client.HTTPConnection("localhost")) as connection:
            connection.sock = self.connect()
            connection.request(method, path, body, headers or {})
            with connection.getresponse() as response:
                yield response

    def schema(self, method, path, response):
        described = self.document["components"]["responses"]["Problem"]
        if response.status < 400:
            (methods,) = [
                methods
                for template, methods in self.document["paths"].items()
                if re.fullmatch(re.sub(r"{\w+}", "[^/]+", template), path.split("?")[0])
            ]
            described = methods[method.lower()]["responses"][str(response.status)]
        if "content" not in described:
            return None
        schema = described["content"][response.headers.get_content_type()]["schema"]
        return jsonschema.Draft202012Validator(schema | {"components": self.document["components"]})

    def call(self, method, path, body=None, headers=None):
        with self.open(method, path, body, headers) as response:
            schema, body = self.schema(method, path, response), response.read()
        assert schema or not body
        if response.headers.get_content_type().endswith("json"):
            for line in body.splitlines():
                schema.validate(json.loads(line))
        return Response(response.status, response.headers, body)

    def get(self, path):
        response = self.call("GET", path)
        assert response.status == 200, response.body
        return response.json()

    def subscriber(self, identity):
        return self.get(f"/v1/subscribers/{identity}")

    def capability(self, method, identity, kind, body=None, query=""):
        path = f"/v1/subscribers/{identity}/capabilities/{kind}{query}"
        return self.call(method, path, body, OCTETS)

    def put(self, identity, kind, octets):
        assert self.capability("PUT", identity, kind, octets).status == 204

    def bind(self, imsi, identity):
        assert self.call("PUT", f"/v1/subscribers/{imsi}/identities/{identity}").status == 204

    def fill(self, count, capability=b"\x01"):
        """Imports so many subscribers, and gives their IMSIs."""
        imsis = [f"00102{number:010}" for number in range(count)]
        rows = "imsi,eps\n" + "".join(f"{imsi},0x{capability.hex()}\n" for imsi in imsis)
        assert self.call("POST", "/v1/import", rows).json()["imported"] == count
        return imsis

    @contextlib.contextmanager
    def events(self, query=""):
        with self.open("GET", f"/v1/events?{query}") as response:
            assert response.status == 200
            schema = self.schema("GET", "/v1/events", response)

            def checked():
                for event in map(json.loads, response):
                    schema.validate(event)
                    yield event

            yield checked()

    def metrics(self):
        """Each series, as it is written, with its value."""
        lines = self.call("GET", "/metrics").body.decode().splitlines()
        return {line.split()[0]: float(line.split()[1]) for line in lines if line[0] != "#"}

    def await_metric(self, series, value):
        wait_for(lambda: self.metrics().get(series) == value, f"{series} to be {value}")
