"""A schema registry with as much of Confluent's REST API as its serializers and vennd use.

Apicurio, the real registry of the soak, has no references or GUIDs in that API. This has both.
"""

import base64
import json
import uuid
from urllib.parse import unquote, urlsplit

from google.protobuf.descriptor_pb2 import FileDescriptorProto

from tests.support.json_server import JsonServer


class Registry(JsonServer):
    """`texts` gives the .proto text of the files that are registered as descriptors, by name.

    With it, the registry serves only text. `login` is the "user:password" that it demands.
    """

    def __init__(self, texts=None, login=None, ca_file=None):
        super().__init__(ca_file)
        self.texts, self.login = texts, login
        self.entries, self._subjects = [], {}

    def add(self, schema, kind="AVRO", subject="any", references=()):
        """Registers a schema. Returns the five bytes that begin a record of it."""
        body = {"schema": schema if isinstance(schema, str) else json.dumps(schema)}
        body |= {"schemaType": kind, "references": list(references)}
        return b"\0" + self._register(subject, body)["id"].to_bytes(4)

    def answer(self, request):
        if self.login and request.login != self.login:
            return 401, {"error_code": 401, "message": "Unauthorized"}
        url = urlsplit(request.path)
        match request.method, [unquote(part) for part in url.path.split("/")[1:]]:
            case "POST", ["subjects", subject] | ["subjects", subject, "versions"]:
                return 200, self._register(subject, json.loads(request.body))
            case "GET", ["subjects"]:
                return 200, list(self._subjects)
            case "GET", ["schemas", "ids" | "guids" as by, name]:
                found = [entry for entry in self.entries if str(entry[by[:-1]]) == name]
                code = 40403
            case "GET", ["subjects", subject, "versions", version]:
                found, code = self._subjects.get(subject, [])[int(version) - 1 :], 40402
            case _:
                found, code = [], 404
        if not found:
            return 404, {"error_code": code, "message": "Not found"}
        return 200, self._served(found[0])

    def _register(self, subject, body):
        entry = {"schema": body["schema"], "references": body.get("references") or []}
        if body.get("schemaType", "AVRO") != "AVRO":
            entry["schemaType"] = body["schemaType"]
        same = (
            e for e in self.entries if entry == {n: e.get(n) for n in e.keys() - {"id", "guid"}}
        )
        if (known := next(same, None)) is None:
            known = entry | {"id": len(self.entries) + 1, "guid": str(uuid.uuid4())}
            self.entries.append(known)
        versions = self._subjects.setdefault(subject, [])
        if known not in versions:
            versions.append(known)
        return known | {"subject": subject, "version": versions.index(known) + 1}

    def _served(self, entry):
        if self.texts and entry.get("schemaType") == "PROTOBUF":
            name = FileDescriptorProto.FromString(base64.b64decode(entry["schema"])).name
            return entry | {"schema": self.texts[name]}
        return entry
