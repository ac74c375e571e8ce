"""A web server and an S3 server on loopback, and ways to break their connections."""

import hashlib
import json
import os
import re
import shutil
import socket
import socketserver
import subprocess
import threading
from contextlib import contextmanager, suppress
from html import escape
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import quote, unquote

from support import free_port, is_listening, lacking, required, started, wait_for, write

KEY, SECRET = "dummy-key", "dummy-secret"


@contextmanager
def serving(server):
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    with server:
        try:
            yield server
        finally:
            server.shutdown()


class _Files(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def log_message(self, *_):
        pass

    def _page(self, folder):
        below = [name.removeprefix(folder) for name in self.server.files if name.startswith(folder)]
        names = {"".join(name.partition("/")[:2]) for name in below}
        links = ["../", "?C=N;O=D", "/", "http://127.0.0.1:1/elsewhere.txt", *map(quote, names)]
        return names and "".join(f'<a href="{escape(link)}">a</a>' for link in links).encode()

    def _answer(self):
        site, (path, _, query) = self.server, self.path.partition("?")
        name = unquote(path)[1:]
        if status := site.refusal(self.command, query, self.headers["Authorization"]):
            return status, {}, b""
        if name[-1:] in "/" and (page := self._page(name)):
            return 200, {"Content-Type": "text/html"}, page
        if name not in site.files:
            return (
                (301, {"Location": f"{path}/"}, b"") if self._page(f"{name}/") else (404, {}, b"")
            )
        data, start = site.files[name], 0
        headers = {"ETag": f'"{site.etag(data)}"'} if site.etag else {}
        headers |= {"Accept-Ranges": "bytes"} if site.has_ranges else {}
        asked = site.has_ranges and re.fullmatch(r"bytes=(\d+)-", self.headers["Range"] or "")
        if asked:
            if (start := int(asked[1])) >= len(data):
                return 416, {}, b""
            headers["Content-Range"] = f"bytes {start}-{len(data) - 1}/{len(data)}"
        if self.command == "GET":
            site.fetched.append((name, start))
        return 206 if asked else 200, headers, data[start:]

    def do_GET(self):
        status, headers, body = self._answer()
        self.send_response(status)
        for header in (headers | {"Content-Length": len(body)}).items():
            self.send_header(*header)
        self.end_headers()
        if self.command == "GET":
            sent = self.server.cut(body)
            self.close_connection = len(sent) < len(body)
            self.wfile.write(sent)

    do_HEAD = do_GET


class WebServer(ThreadingHTTPServer):
    """Serves `files`, and notes in `fetched` the name and the offset of each download."""

    request_queue_size = 64

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Files)
        self.files, self.fetched, self.has_ranges = {}, [], True
        self.host = f"127.0.0.1:{self.server_port}"
        self.url = f"http://{self.host}"
        self.etag = lambda data: hashlib.sha256(data).hexdigest()
        self.cut = lambda body: body
        self.refusal = lambda method, query, authorization: None

    def handle_error(self, *_):
        """A client may hang up at any time."""


class _Relay(socketserver.BaseRequestHandler):
    def handle(self):
        with socket.create_connection(("127.0.0.1", self.server.target)) as far, suppress(OSError):
            threading.Thread(target=self._forward, args=[far], daemon=True).start()
            left = self.server.limit
            while left and (data := far.recv(min(left, 1 << 16))):
                self.request.sendall(data)
                left -= len(data)
            self.request.shutdown(socket.SHUT_RDWR)

    def _forward(self, far):
        with suppress(OSError):
            while data := self.request.recv(1 << 16):
                self.server.asked.append(data.decode(errors="replace"))
                far.sendall(data)
            far.shutdown(socket.SHUT_RDWR)


class Relay(socketserver.ThreadingTCPServer):
    """Stands before a port. It notes each request, and cuts a connection after `limit` bytes."""

    daemon_threads, request_queue_size = True, 64

    def __init__(self, target):
        super().__init__(("127.0.0.1", 0), _Relay)
        self.target, self.limit, self.asked = target, 1 << 60, []
        self.url = f"http://127.0.0.1:{self.server_address[1]}"


class ObjectStore:
    """SeaweedFS's S3 server, with one bucket, `corpora`."""

    def __init__(self):
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"

    def environment(self, url=None):
        """Dummy credentials and an explicit endpoint. Nothing is looked up elsewhere."""
        return {
            "AWS_ENDPOINT_URL": url or self.url,
            "AWS_ACCESS_KEY_ID": KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        }

    def put(self, files):
        self.system.pipe({f"corpora/{name}": data for name, data in files.items()}, batch_size=16)

    @contextmanager
    def running(self, folder):
        weed, s3fs = shutil.which("weed") or lacking("SeaweedFS"), required("s3fs")
        user = {"name": "tests", "credentials": [{"accessKey": KEY, "secretKey": SECRET}]}
        user["actions"] = ["Admin", "Read", "Write", "List"]
        users = write(folder / "users.json", json.dumps({"identities": [user]}))
        ports = {
            f"{p}.port{g}": free_port()
            for p in ("master", "volume", "filer", "s3")
            for g in ("", ".grpc")
        }
        flags = ports | {"s3.port": self.port, "s3.port.iceberg": 0, "s3.config": users}
        flags |= {"ip": "127.0.0.1", "ip.bind": "127.0.0.1", "dir": folder, "s3": "true"}
        flags |= {"master.telemetry": "false", "master.volumeSizeLimitMB": 256}
        flags |= {"volume.max": 20, "volume.minFreeSpace": "100MiB"}
        command = [weed, "server", *(f"-{name}={value}" for name, value in flags.items())]
        with started(*command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, cwd=folder):
            wait_for(lambda: is_listening(self.port), 120, 0.2)
            self.system = s3fs.S3FileSystem(
                key=KEY,
                secret=SECRET,
                endpoint_url=self.url,
                client_kwargs={"region_name": "us-east-1"},
                config_kwargs={"signature_version": "s3v4"},
                skip_instance_cache=True,
            )
            self.system.mkdir("corpora")
            yield self
