"""Who reads an address, Hadoop or fsspec, and what an output folder keeps of remote files."""

import json
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import Any

from filelock import FileLock

from knflow.runtime import system
from knflow.runtime.files import publish
from knflow.text.addresses import (
    Secret,
    is_address,
    keyring,
    labels_in,
    links_of,
    scheme_of,
    sealed,
)
from knflow.text.remote import has_driver, remote_source
from knflow.text.remote.stream import RemoteFile
from knflow.text.sources import Source, changed_while_read, find_sources, local_source
from tasks.store import hdfs
from tasks.store.contents import hash_of_values
from tasks.store.hdfs_corpus import find_hdfs_sources, source_at
from tasks.store.java import HadoopError, hadoop_command
from tasks.store.workspace import Workspace, file_error

_HADOOPS_OWN, _NEVER_HADOOPS = ("hdfs", "viewfs", "s3a"), ("", "http", "https", "ftp", "ftps")


def is_for_hadoop(name: str, runner: str = "embedded") -> bool:
    """Return whether Hadoop's client reads what a name stands for.

    It reads its own schemes. It comes first for any other with its own runner, and last elsewhere.
    """
    if (scheme := scheme_of(name)) in _NEVER_HADOOPS or links_of(name)[1:]:
        return False
    if scheme in _HADOOPS_OWN:
        return True
    if runner == "hadoop":
        return hdfs.has_driver(scheme) or not has_driver(name)
    with suppress(HadoopError):
        return not has_driver(name) and bool(hadoop_command()) and hdfs.has_driver(scheme)
    return False


def find_anywhere(names: Iterable[str], runner: str = "embedded") -> list[Source]:
    """Return the files that `names` stand for, as `find_sources` does, and those of Hadoop too."""
    found: list[Source] = []
    for is_hadoops, group in groupby(map(sealed, names), partial(is_for_hadoop, runner=runner)):
        alike = tuple(group)
        found += find_hdfs_sources(alike) if is_hadoops else find_sources(alike)
    return found


def source_in_a_task(place: str, size: int, modified: int, named: bool, *remote: Any) -> Source:
    """Return the source of a file that the client has listed. `remote` is its `RemoteFile`."""
    if remote:
        return remote_source(RemoteFile(*remote), named)
    return (source_at if is_address(place) else local_source)(place, size, modified, named)


def refuse_changed(sources: list[Source], now: list[Source]) -> None:
    """Raise InputError if a remote file among `sources` is different in a later listing."""
    states = {each.name: each.state for each in now}
    for each in sources:
        if states.get(each.name, each.state) != each.state:
            raise changed_while_read(each.name)


def _stored_secrets(workspace: Workspace) -> dict[str, Secret]:
    with suppress(AttributeError, TypeError):  # The file is missing or damaged.
        return {k: Secret(*each) for k, each in workspace.read_json(workspace.secrets).items()}
    return {}


def recall_secrets(workspace: Workspace) -> None:
    """Learn the secrets that an output folder keeps, except those that this process was given."""
    for label, secret in _stored_secrets(workspace).items():
        if label not in keyring or keyring[label].is_recalled:
            keyring[label] = secret._replace(is_recalled=True)


def share_secrets(workspace: Workspace, names: Iterable[object]) -> None:
    """Keep the secrets of some sealed addresses for workers and reruns, or learn them."""
    labels = [each for name in names if isinstance(name, str) for each in labels_in(name)]
    if not labels:
        return
    recall_secrets(workspace)
    given = {k: keyring[k] for k in labels if k in keyring and not keyring[k].is_recalled}
    if given.items() <= _stored_secrets(workspace).items():
        return
    try:
        workspace.logs.mkdir(parents=True, exist_ok=True)
        with FileLock(workspace.logs / ".secrets"):
            kept = {label: each[:2] for label, each in (_stored_secrets(workspace) | given).items()}
            system.write_for_owner(workspace.secrets, json.dumps(kept).encode())
    except OSError as error:
        raise file_error(error) from None


def copies_of(name: str) -> str:
    """Return how the names start of the copies of the files at an address."""
    return f"fetched-{hash_of_values(name)[:16]}"


def with_copies(name: str, sources: list[Source], workspace: Workspace) -> list[Source]:
    """Return the `sources` of an address, to be read from copies that the output folder keeps.

    Held-out text is read by every build, and so is fetched only once it has changed.
    """
    kept = {
        workspace.inputs / f"{copies_of(name)}-{hash_of_values(each.name, each.state)[:16]}": each
        for each in sources
    }
    for earlier in set(workspace.inputs.glob(f"{copies_of(name)}-*")) - kept.keys():
        system.remove(earlier)
    for path, source in kept.items():
        if source.is_corpus and not (path.exists() and (source.version or source.modified)):
            with workspace.scratch("input") as scratch:
                source.copy_to(scratch / "text")
                workspace.inputs.mkdir(exist_ok=True)
                publish(scratch / "text", path)
    return [replace(each, open=partial(system.open_to_read, path)) for path, each in kept.items()]
