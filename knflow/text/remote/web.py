"""Files on a web server. A folder is a page of links, at an address that ends with a slash.

The session and its settings are fsspec's. Its own files cannot resume, and do not see a change.
"""

import fnmatch
import glob
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import quote, unquote, urljoin, urlsplit

from knflow.runtime.parallel import ordered_map
from knflow.text.addresses import unsealed
from knflow.text.remote.stream import Pieces, RemoteFile, arriving, release, retrying
from knflow.text.sources import changed_while_read, is_hidden

_AT_ONCE, _SILENT_SECONDS, _DEEPEST = 16, 60, 20


@contextmanager
def _request(method: str, address: str, **headers: str) -> Iterator[tuple[Any, Pieces]]:
    """Yield a successful response, and its body's bytes as they were sent."""
    import aiohttp
    import fsspec
    import yarl
    from fsspec.asyn import sync

    scheme = address.partition(":")[0].lower()
    client = {"trust_env": True} | fsspec.config.conf.get(scheme, {}).get("client_kwargs", {})
    system = fsspec.filesystem(scheme, client_kwargs=client)  # It heeds .netrc and the proxies.
    # What is escaped already must go as it is, or a signature would not hold.
    url = yarl.URL(quote(unsealed(address), "%/:=&?~#+!$,;'@()*[]"), encoded=True)
    timeout = aiohttp.ClientTimeout(sock_connect=_SILENT_SECONDS, sock_read=_SILENT_SECONDS)
    settings = {"timeout": timeout, **system.kwargs, "auto_decompress": False}
    settings["headers"] = {**settings.get("headers", {}), "Accept-Encoding": "identity", **headers}

    async def send() -> Any:
        return await (await system.set_session()).request(method, url, **settings)

    response = sync(system.loop, send, timeout=3 * _SILENT_SECONDS)
    try:
        if not response.ok:
            raise _Status(response.status, response.reason)
        yield response, arriving(response.content, system.loop)
    finally:
        release(response, system.loop)


class _Status(Exception):
    def __init__(self, status: int, reason: str | None) -> None:
        super().__init__(f"HTTP {status} {reason or ''}")
        self.status = status


def _described(address: str, response: Any) -> RemoteFile:
    """Return the file of a response. An ETag says nothing of the content without its address."""
    headers, size = response.headers, response.content_length
    if response.status == 206:
        whole = headers.get("Content-Range", "").rpartition("/")[2]
        size = int(whole) if whole.isdecimal() else None
    stamp = headers.get("ETag", "").removeprefix("W/") or headers.get("Last-Modified")
    has_ranges = response.status == 206 or headers.get("Accept-Ranges") == "bytes"
    return RemoteFile(address, size, f"{address} {stamp}" if stamp else "", has_ranges)


def _look_at(address: str) -> RemoteFile | None:
    """Return the file at an address, or None if the address leads to a folder."""

    def ask(method: str, **headers: str) -> RemoteFile | None:
        with _request(method, address, **headers) as (response, _):
            is_folder = response.url.path.endswith("/") and response.content_type == "text/html"
            return None if is_folder else _described(address, response)

    try:
        if not (file := ask("HEAD")) or file.size:
            return file
    except _Status:  # A signature holds for one method alone, and some servers know only GET.
        pass
    try:
        return ask("GET", Range="bytes=0-")
    except _Status as error:
        if error.status != 416:  # An empty file has no first byte.
            raise
        return ask("GET")


def _names_in(folder: str) -> list[str]:
    """Return the links of a folder's page that lead one step down. A folder's ends with a slash."""
    from selectolax.lexbor import LexborHTMLParser

    with _request("GET", f"{folder}/") as (response, body):
        page, base = b"".join(body), urlsplit(str(response.url.with_user(None)))
    names = set()
    for link in LexborHTMLParser(page).css("a[href]"):
        found = urlsplit(urljoin(base.geturl(), link.attributes["href"] or ""))
        if found.netloc == base.netloc and unquote(found.path).startswith(unquote(base.path)):
            names.add(found.path.split("/", base.path.count("/"))[-1])
    return sorted(n for n in names if re.fullmatch(r"[^/]+/?", n) and not is_hidden(unquote(n)))


def _matches(folder: str, parts: list[str], depth: int = 0) -> Iterator[str]:
    """Yield the files in a folder that match the `parts` of a glob, and all in matching folders."""
    if parts[1:] and not glob.has_magic(parts[0]) and not depth:
        yield from _matches(f"{folder}/{parts[0]}", parts[1:])
        return
    part, *rest = parts or ["*"]
    if part == "**" and rest:
        yield from _matches(folder, rest, depth + 1)
    for name in _names_in(folder) if depth < _DEEPEST else ():
        if fnmatch.fnmatchcase(unquote(name).rstrip("/"), unquote(part)):
            if name.endswith("/"):
                yield from _matches(
                    f"{folder}/{name[:-1]}", parts if part == "**" else rest, depth + 1
                )
            elif not rest:
                yield f"{folder}/{name}"


def list_files(pattern: str) -> list[RemoteFile]:
    """Return the files at an address, which is taken as a glob unless it exists as written."""
    scheme, _, host, *parts = pattern.rstrip("/").split("/")
    try:
        if file := _look_at(pattern):
            return [file]
        names = _matches(pattern.rstrip("/"), [])
    except _Status:
        if not any(map(glob.has_magic, parts)):
            raise
        names = _matches(f"{scheme}//{host}", parts)

    def look_at(name: str) -> RemoteFile | None:
        return retrying(name, lambda: _look_at(name))

    return list(filter(None, ordered_map(look_at, set(names), _AT_ONCE, ahead=4 * _AT_ONCE)))


def connect(file: RemoteFile, start: int) -> Pieces:
    """Yield a file's bytes from `start` on. Raises InputError if it is no longer as listed."""
    headers = {"Range": f"bytes={start}-"} if start else {}
    with _request("GET", file.address, **headers) as (response, body):
        now = _described(file.address, response)
        is_resized = None not in (file.size, now.size) and now.size != file.size
        if is_resized or (file.version and now.version not in ("", file.version)):
            raise changed_while_read(file.address)
        sent_from = re.match(r"bytes (\d+)-", response.headers.get("Content-Range", ""))
        seen = start - int(sent_from[1]) if sent_from else start  # A server may ignore the range.
        if seen < 0:
            raise ConnectionError("the server sent other bytes than were asked for")
        for piece in body:
            if len(piece) > seen:
                yield piece[seen:]
            seen = max(seen - len(piece), 0)
        if seen:
            raise ConnectionError("it ends sooner than it did before")
