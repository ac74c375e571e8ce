"""Files behind an address, through fsspec. `web` reads HTTP, and `stores` every other scheme."""

import re
from dataclasses import replace
from functools import partial
from types import ModuleType
from typing import IO

from knflow.errors import InputError, KnflowError
from knflow.text.addresses import is_web, links_of
from knflow.text.remote import stores, web
from knflow.text.remote.stream import RemoteFile, open_stream, retrying
from knflow.text.sources import Source, is_hidden

_CACHE = re.compile(r"^(\w*cache(d|://)?::)+")


def _driver(address: str) -> ModuleType:
    return web if is_web(address) and len(links_of(address)) == 1 else stores


def has_driver(address: str) -> bool:
    """Return whether fsspec is installed, with a driver for this address."""
    try:
        stores.require_driver(address)
    except KnflowError:
        return False
    return True


def _open(file: RemoteFile) -> IO[bytes]:
    return open_stream(file, _driver(file.address).connect)


def remote_source(file: RemoteFile, named: bool, is_marker: bool = False) -> Source:
    """Return the source through which the corpus reader streams a file that was listed."""
    source = Source(file.address, partial(_open, file), file.size or 0, 0, named)
    return replace(source, is_marker=is_marker, version=file.version, remote=file)


def _files_at(pattern: str) -> list[RemoteFile]:
    """List an address. The member of an archive has the version of the archive too."""
    files = retrying(pattern, partial(_driver(pattern).list_files, pattern))
    if not (outer := "::".join(links_of(pattern)[1:])):
        return files
    version = " ".join(each.version for each in _files_at(outer))
    return [each._replace(version=version and f"{version} {each.address}") for each in files]


def find_remote(pattern: str) -> list[Source]:
    """Return the files that a sealed address names: one file, or those of a folder or a glob.

    As in Hadoop, names that start with `_` or `.` are no part of the corpus, unless the address
    spells them out. Raises InputError if there is nothing there, or if access is refused.
    """
    pattern = _CACHE.sub("", pattern)  # A cache would go on giving a file that has changed.
    stores.require_driver(pattern)
    spelled, found, files = set(links_of(pattern)[0].split("/")), [], _files_at(pattern)
    if not files:
        raise InputError(f"{pattern}: no such file or folder. Check the address.")
    for file in sorted(files, key=lambda each: each.address.split("/")):
        parts = [part for part in links_of(file.address)[0].split("/") if part not in spelled]
        if not is_hidden("/".join(parts)):
            is_marker = any(part.startswith("_") for part in parts)
            found.append(remote_source(file, file.address == pattern, is_marker))
    return found
