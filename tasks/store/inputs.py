"""What an output folder keeps of its builds' input, and knows about it."""

from contextlib import suppress
from os.path import exists
from pathlib import Path
from typing import Any

from knflow.errors import KnflowError, OptionError
from knflow.formats.kinds import info_of
from knflow.runtime import system
from knflow.text.sources import STDIN, find_sources
from tasks.settings.paths import is_sample, short
from tasks.store.history import MODEL_NAMES
from tasks.store.manifest import Fingerprint, Manifest
from tasks.store.workspace import Workspace

STDIN_NAMES = (STDIN, "/dev/stdin")


def is_pipe(item: Any) -> bool:
    """Return whether a name stands for text that only this process can read, or only once."""
    if not isinstance(item, str):
        return False
    return item in STDIN_NAMES or "/dev/fd/" in item or (exists(item) and Path(item).is_fifo())


def keep_pipe(name: str, workspace: Workspace) -> str:
    """Copy a pipe's text into the output folder, where a rerun can read it, and return the path."""
    with workspace.scratch("input") as scratch:
        find_sources([name])[0].copy_to(scratch / "text")
        kept = workspace.inputs / f"stdin-{Fingerprint.of(scratch / 'text').checksum}"
        if not kept.exists():
            kept.parent.mkdir(exist_ok=True)
            system.replace(scratch / "text", kept)
    return str(kept)


def refuse_to_replace_with_sample(workspace: Workspace) -> None:
    """Raise OptionError if the folder has a model or a stage of another corpus than the sample."""
    manifests = map(Manifest.read, workspace.stages.glob("PrepareCorpus-*"))
    reports: list[dict[str, Any]] = [each.facts["input"] if each else {} for each in manifests]
    for path in filter(Path.is_file, (workspace.root / name for name in MODEL_NAMES)):
        reports.append({})
        with suppress(KnflowError):
            reports[-1] = info_of(path).input
    read = [file[0] for report in reports for file in report.get("read") or [["another corpus"]]]
    if others := [name for name in read if not is_sample(name)]:
        raise OptionError(
            f"no corpus is named, and {short(str(workspace.root))} holds work on {others[0]} but "
            "no record of its last build. Name the corpus with --corpus, or pass another "
            "--output-dir to build the sample."
        )
