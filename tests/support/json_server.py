"""A small HTTP server on loopback, on which the tests' token endpoint and registry are built."""

import base64
import json
import ssl
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

import trustme


class Request(NamedTuple):
    method: str
    path: str
    login: str | None  # "user:password"
    body: bytes


class JsonServer:
    """Answers each request with `answer(request)`: a status, and bytes or anything else as JSON.

    While `fault` is set, it is the answer to everything; "hang up" gives none. With `ca_file`, it
    speaks TLS, and writes its authority there.
    """

    def __init__(self, ca_file=None):
        self.requests, self.fault = [], None
        self._server = _Server(("127.0.0.1", 0), _Handler)
        self._server.owner = self
        self.url = f"http{'s' * bool(ca_file)}://127.0.0.1:{self._server.server_port}"
        if ca_file:
            authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            authority.cert_pem.write_to_path(ca_file)
            authority.issue_cert("127.0.0.1").configure_cert(context)
            self._server.socket = context.wrap_socket(self._server.socket, server_side=True)

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=[0.01], daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()


class _Server(ThreadingHTTPServer):
    request_queue_size = 64


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        owner, basic = self.server.owner, self.headers.get("Authorization")
        login = basic and base64.b64decode(basic.removeprefix("Basic ")).decode()
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        owner.requests.append(request := Request(self.command, self.path, login, body))
        if (answer := owner.fault or owner.answer(request)) == "hang up":
            return
        status, reply = answer
        data = reply if isinstance(reply, bytes) else json.dumps(reply).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        self.wfile.write(data)

    do_POST = do_GET

    def log_message(self, *_):
        pass
