"""A loopback server that speaks the hub's data set routes and range requests, and fails on demand.

with HubServer() as hub:
    hub.publish("owner/name", {"data/train-0.parquet": parquet_bytes(texts)})
    hub.fail(429, 503, "stall", "cut")  # the next four requests for file contents
    ...  # data=hub data.repo=owner/name data.endpoint={hub.url}
    hub.outage = 503  # every request, until it is None again
"""

import hashlib
import io
import json
import random
import re
import sys
import threading
from collections import deque
from dataclasses import dataclass
from functools import lru_cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, quote, unquote, urlsplit

import pyarrow as pa
import pyarrow.parquet as pq

# A status; or "stall" (no answer), "stall_body" (half the body, then nothing), "cut" (half, then a closed socket),
# "drop" (a closed socket and no answer). A status in `fail` comes from the link that the hub redirects to.
Fault = int | str
FAULTS: tuple[Fault, ...] = (429, 500, 502, 503, "stall", "stall_body", "cut", "drop")


def parquet_bytes(texts, rows_per_group=8, **options) -> bytes:
    """A parquet file with a column on each side of `text`, as fineweb-edu has others."""
    table = pa.table({"id": [f"<urn:{i}>" for i in range(len(texts))], "text": texts, "score": [3.0] * len(texts)})
    out = io.BytesIO()
    pq.write_table(table, out, row_group_size=rows_per_group, **options)
    return out.getvalue()


@dataclass(frozen=True)
class Request:
    path: str
    range: tuple[int, int] | None  # first and last byte
    fault: Fault | None
    authorization: str | None


class HubServer:
    def __init__(self, page_size: int = 1000) -> None:
        self.requests: list[Request] = []
        self.outage: Fault | None = None
        self.retry_after: int | None = None
        self.fault_headers: dict[str, str] = {}
        self.serve_ranges = True
        self.page_size = page_size
        self.plain_files: dict[str, bytes] = {}  # served at {url}/files/NAME
        self._commits: dict[tuple[str, str], tuple[dict[str, bytes], dict]] = {}
        self._heads: dict[str, str] = {}
        self._blobs: dict[str, bytes] = {}
        self._queued: deque[Fault] = deque()
        self._random: tuple[random.Random, float, tuple[Fault, ...]] | None = None
        self._lock = threading.Lock()
        self._closing = threading.Event()
        self._server = _Server(("127.0.0.1", 0), _Handler)
        self._server.hub = self
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()

    def __enter__(self) -> "HubServer":
        return self

    def __exit__(self, *_) -> None:
        self.close()

    def close(self) -> None:
        self._closing.set()
        self._server.shutdown()
        self._server.server_close()

    def publish(self, repo: str, files: dict[str, bytes], subsets: dict[str, str] | None = None) -> str:
        """Makes a new commit the head of `main` and returns it. `subsets` gives each subset's glob for `train`."""
        configs = [
            {"config_name": name, "data_files": [{"split": "train", "path": path}]}
            for name, path in (subsets or {}).items()
        ]
        card = {"configs": configs} if configs else {}
        files = {**files, "README.md": f"---\n{json.dumps(card)}\n---\nA data set.\n".encode()}
        self._blobs |= {_digest(content): content for content in files.values()}
        commit = hashlib.sha1(repr([(name, _digest(content)) for name, content in files.items()]).encode()).hexdigest()
        self._commits[repo, commit] = (files, card)
        self._heads[repo] = commit
        return commit

    def fail(self, *faults: Fault) -> None:
        """The next requests for file contents fail in these ways, one each."""
        self._queued.extend(faults)

    def fail_at_random(self, rate: float, seed: int = 0, faults: tuple[Fault, ...] = FAULTS) -> None:
        """This fraction of all requests fails, on every route."""
        self._random = (random.Random(seed), rate, faults)

    def _next_fault(self, is_content: bool) -> Fault | None:
        with self._lock:
            if self.outage is not None:
                return self.outage
            if is_content and self._queued:
                return self._queued.popleft()
            if self._random and self._random[0].random() < self._random[1]:
                return self._random[0].choice(self._random[2])
        return None


@lru_cache(64)
def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


class _Server(ThreadingHTTPServer):
    hub: HubServer
    request_queue_size = 128

    def handle_error(self, request, client_address) -> None:
        if not isinstance(sys.exception(), ConnectionError):  # clients hang up on stalls
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_) -> None:
        pass

    def do_GET(self) -> None:
        self.hub = hub = self.server.hub
        url = urlsplit(self.path)
        self.form = parse_qs(self.rfile.read(int(self.headers.get("Content-Length", 0))).decode() or url.query)
        asked = re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", ""))
        self.range = (int(asked[1]), int(asked[2] or sys.maxsize)) if asked else None
        self.fault = hub._next_fault(is_content=url.path.startswith(("/blobs/", "/files/")))
        hub.requests.append(Request(unquote(url.path), self.range, self.fault, self.headers.get("Authorization")))
        if isinstance(self.fault, int):
            self._send(
                self.fault, b"", hub.fault_headers | ({"Retry-After": hub.retry_after} if hub.retry_after else {})
            )
        elif self.fault in ("stall", "drop") or hub._closing.is_set():
            self._break_off()
        else:
            self._route(url.path)

    do_HEAD = do_POST = do_GET

    def _route(self, path: str) -> None:
        hub = self.hub
        if match := re.fullmatch(r"/blobs/(\w+)/.*", path):
            return self._send_file(hub._blobs[match[1]], match[1])
        if path.startswith("/files/") and (content := hub.plain_files.get(unquote(path[7:]))) is not None:
            return self._send_file(content, _digest(content))
        routes = "revision|tree|paths-info|resolve"
        match = re.fullmatch(rf"(?:/api)?/datasets/([^/]+/[^/]+)(?:/({routes})/([^/]+)(?:/(.*))?)?", path)
        if not match:
            return self._send(404)
        repo, route, revision, inside = (unquote(part or "") for part in match.groups())
        if repo not in hub._heads:
            return self._send(401, b"", {"X-Error-Code": "RepoNotFound"})
        commit = hub._heads[repo] if revision in ("", "main") else revision
        if (repo, commit) not in hub._commits:
            return self._send(404, b"", {"X-Error-Code": "RevisionNotFound"})
        files, card = hub._commits[repo, commit]
        if route == "resolve":
            return self._resolve(files, inside, commit)
        if route == "tree":
            return self._tree(files, inside, path)
        if route == "paths-info":
            return self._send_json([entry for entry in _entries(files) if entry["path"] in self.form["paths"]])
        return self._send_json({"id": repo, "sha": commit, "cardData": card})

    def _resolve(self, files: dict[str, bytes], name: str, commit: str) -> None:
        headers = {"X-Repo-Commit": commit}
        if name not in files:
            return self._send(404, b"", headers | {"X-Error-Code": "EntryNotFound"})
        digest = _digest(files[name])
        if name.endswith(".md"):
            return self._send_file(files[name], digest, headers)
        # Large files redirect to a content server.
        headers |= {"X-Linked-Etag": f'"{digest}"', "X-Linked-Size": len(files[name])}
        return self._send(302, b"", headers | {"Location": f"{self.hub.url}/blobs/{digest}/{quote(name)}"})

    def _tree(self, files: dict[str, bytes], folder: str, path: str) -> None:
        recursive = self.form.get("recursive", ["false"])[0].lower() == "true"
        prefix = f"{folder}/" if folder else ""
        found = [entry for entry in _entries(files) if entry["path"].startswith(prefix)]
        found = [entry for entry in found if recursive or "/" not in entry["path"][len(prefix) :]]
        if not found:
            return self._send(404, b"", {"X-Error-Code": "EntryNotFound"})
        start = int(self.form.get("cursor", ["0"])[0])
        end = start + self.hub.page_size
        link = f'<{self.hub.url}{path}?recursive={recursive}&cursor={end}>; rel="next"'
        return self._send_json(found[start:end], {"Link": link} if end < len(found) else {})

    def _send_file(self, content: bytes, digest: str, headers: dict | None = None) -> None:
        headers = {"ETag": f'"{digest}"', **(headers or {})}
        if self.range is None or not self.hub.serve_ranges:
            return self._send(200, content, headers)
        first, last = self.range[0], min(self.range[1], len(content) - 1)
        if first > last:
            return self._send(416, b"", {"Content-Range": f"bytes */{len(content)}"})
        headers["Content-Range"] = f"bytes {first}-{last}/{len(content)}"
        return self._send(206, content[first : last + 1], headers)

    def _send_json(self, value, headers: dict | None = None) -> None:
        self._send(200, json.dumps(value).encode(), {"Content-Type": "application/json", **(headers or {})})

    def _send(self, status: int, body: bytes = b"", headers: dict | None = None) -> None:
        broken = self.fault in ("cut", "stall_body")
        if broken and not body:
            return self._break_off()
        self.send_response(status)
        for name, value in {**(headers or {}), "Content-Length": len(body)}.items():
            self.send_header(name, str(value))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body[: len(body) // 2] if broken else body)
        if broken:
            self._break_off()

    def _break_off(self) -> None:
        if self.fault in ("stall", "stall_body"):
            self.hub._closing.wait()
        self.close_connection = True


def _entries(files: dict[str, bytes]) -> list[dict]:
    folders = {name[: match.start()] for name in files for match in re.finditer("/", name)}
    entries = [{"type": "directory", "path": name, "size": 0, "oid": "0" * 40} for name in sorted(folders)]
    return entries + [
        {"type": "file", "path": name, "size": len(files[name]), "oid": "1" * 40} for name in sorted(files)
    ]
