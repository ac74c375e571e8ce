"""The files of a corpus on a cluster's file system."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from knflow.errors import InputError
from knflow.text.sources import Source, is_hidden
from tasks.store import hdfs

_HADOOPS_OWN_CODECS = (".snappy", ".lz4")  # Their framing differs from the standard tools'.


def source_at(address: str, size: int, modified: int, named: bool) -> Source:
    """Return the source for a file on the cluster. `named` says that the user named this one."""
    opener = partial(hdfs.open_file, address, address.endswith(_HADOOPS_OWN_CODECS))
    return Source(address, opener, size, modified, named)


def _walk(found: list[hdfs.Status], is_named: bool) -> Iterator[tuple[hdfs.Status, bool]]:
    """Yield the files in and under these entries, each with whether it is a job's marker."""
    for each in found:
        if not is_named and is_hidden(each.name):
            continue
        is_marker = not is_named and each.name.startswith("_")
        if each.is_folder and not is_marker:
            yield from _walk(hdfs.listing(each.address), is_named=False)
        else:
            yield each, is_marker


def _expand(pattern: str) -> Iterator[Source]:
    """Yield the files at an address, which is taken as a glob unless it exists as written."""
    named = hdfs.matching(hdfs.literal(pattern))
    if not (found := named or hdfs.matching(pattern)):
        raise InputError(f"{pattern}: no such file or folder on the cluster. Check the name.")
    scheme, _, rest = pattern.partition("://")
    spelled = set(rest.split("/"))
    for match in found:  # A wildcard does not lead into folders that Hadoop passes over.
        folders = set(match.address.split("/")[3:-1]) - spelled if not named else set()
        if any(folder.startswith(("_", ".")) for folder in folders):
            continue
        for file, is_marker in _walk([match], is_named=bool(named) or match.name in spelled):
            address = file.address
            if rest.startswith("/") and "://" in address:  # It is named as the user did.
                address = f"{scheme}:///{address.split('/', 3)[3]}"
            source = source_at(address, file.size, file.modified, file in named)
            yield replace(source, is_marker=is_marker, version=file.etag)


def find_hdfs_sources(patterns: tuple[str, ...]) -> list[Source]:
    """Return the files that these addresses name, each once, however many of them lead to it.

    As in Hadoop's input formats, names that start with `_` or `.` are not part of the corpus.
    Raises InputError if an address leads to no file.
    """
    found: dict[tuple[str, str], Source] = {}
    real_folders: dict[str, str] = {}
    for pattern in patterns:
        if not (sources := list(_expand(pattern))):
            raise InputError(f"{pattern} holds no files. Name a file or folder with text in it.")
        for source in sources:
            folder, _, name = source.name.rpartition("/")
            if folder not in real_folders:
                real_folders[folder] = hdfs.resolved(f"{folder}/")
            if (key := (real_folders[folder], name)) not in found or source.named:
                found[key] = source
    return list(found.values())
