"""Change an output folder's current model: by publishing a new one, or by a rollback.

The index names the model before any file moves, so a change that was killed can be finished. The
folder may meanwhile lack one of its two files, but they are never of two models. The caller holds
the folder's lock.
"""

import logging
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from knflow.errors import KnflowError, ModelError, OptionError
from knflow.formats.kinds import CURRENT_RECORD, SQLITE_NAME, current_record, info_of
from knflow.formats.sqlite.ownership import refuse_to_replace_users_data, remove_journals
from knflow.runtime import system
from knflow.runtime.files import link_or_copy, publish
from tasks.store.history import MODEL_NAMES, Entry, History, current_identity
from tasks.store.manifest import Fingerprint, Manifest
from tasks.store.workspace import Workspace

log = logging.getLogger("knflow")
TEXTS = "texts"  # In an entry's folder: the hashes of the files whose text the model has.


def _adopt_unlisted(history: History) -> None:
    """Give an entry to each model of the folder that has none, so that it is kept too."""
    workspace = history.workspace
    for found, path in list(history.unlisted()):
        if not (entry := history.get(found.id)):
            history.entries.append(entry := found)
        history.folder_of(entry).mkdir(parents=True, exist_ok=True)
        system.remove(own := history.folder_of(entry) / path.name)
        link_or_copy(path, own)
        made = None
        for folder in workspace.stages.glob("*-*"):
            each = (manifest := Manifest.read(folder)) and manifest.published.get(path.name)
            if each and each.found(own, each) == each:
                made = each
                entry.stages.append(folder.name)
        entry.files[path.name] = made or Fingerprint.of(own)


def _outdated(history: History, entry: Entry) -> list[Path]:
    """Return the folder's files that hold another model than this, and may go.

    One that nothing replaces stays if it has been changed, since the change is the user's.
    """
    workspace, found = history.workspace, []
    for path in filter(Path.is_file, (workspace.root / name for name in MODEL_NAMES)):
        with suppress(KnflowError):
            if info_of(path).identity == entry.id:
                continue
            if path.name not in entry.files:
                manifests = filter(None, map(Manifest.read, workspace.stages.glob("*-*")))
                made = [each.files.get(path.name) for each in history.entries if each.stages]
                made += [each.published.get(path.name) for each in manifests]
                shown = workspace.folder / path.name
                if not any(each and each.found(path, each) == each for each in made):
                    log.warning(
                        "%s holds an earlier model. It stays, since it has been changed", shown
                    )
                    continue
                if path.name == SQLITE_NAME:
                    refuse_to_replace_users_data(path)  # They may still be in its write-ahead log.
                log.info("removed %s, which held the earlier model", shown)
            found.append(path)
    return found


def _show(history: History, entry: Entry) -> None:
    """Make an entry's files the output folder's own, or else leave those as they were."""
    workspace, folder = history.workspace, history.folder_of(entry)
    names = [
        name
        for name in sorted(entry.files)
        if (folder / name).exists()
        and not ((path := workspace.root / name).exists() and path.samefile(folder / name))
    ]
    # The first file is replaced in one step. Before that, any other of the earlier model must go.
    others = [path for path in _outdated(history, entry) if [path.name] != names[:1]]
    with workspace.scratch("new") as new, workspace.scratch("old") as old:
        for name in names:
            link_or_copy(folder / name, new / name)
        try:
            for path in others:
                system.patiently(partial(path.rename, old / path.name), path)
            for name in names[:1]:
                system.replace(new / name, workspace.root / name)
        except BaseException:
            for path in old.iterdir() if all((new / n).exists() for n in names) else ():
                path.rename(workspace.root / path.name)
            raise
        if SQLITE_NAME in names or (old / SQLITE_NAME).exists():
            remove_journals(workspace.root / SQLITE_NAME)
        for name in names[1:]:
            system.replace(new / name, workspace.root / name)
    workspace.write_json(workspace.root / CURRENT_RECORD, current_record(workspace.root, entry.id))


def _remove(folder: Path) -> None:
    """Delete what knflow put in a folder of the history. What is still open goes the next time."""
    with suppress(OSError):
        for name in (*MODEL_NAMES, TEXTS):
            system.remove(folder / name)
        folder.rmdir()


def _evict(history: History, current: Entry | None) -> None:
    """Keep the last models and the current one. Those that were rolled back go first."""
    by_merit = sorted(history.entries, key=lambda e: (e is current, e.id not in history.rejected))
    kept = by_merit[-history.keep :]
    gone = [entry for entry in history.entries if entry not in kept]
    history.entries = [entry for entry in history.entries if entry in kept]
    history.write()
    for entry in gone:
        _remove(history.folder_of(entry))
    for folder in history.workspace.history.glob("[0-9a-f]" * 12):
        if not any((folder / name).exists() for name in MODEL_NAMES):
            _remove(folder)


def keep_only(history: History, keep: int) -> None:
    """Keep so many models from now on."""
    history.keep = keep
    _evict(history, history.get(current_identity(history.workspace)))


def finish_switch(history: History) -> None:
    """Make the model that the index names as `switching` the current one, if there is any."""
    if not (entry := history.switching):
        return
    (folder := history.folder_of(entry)).mkdir(exist_ok=True)
    is_new = bool(history.pending and history.pending.id == entry.id)
    for name in (*MODEL_NAMES, TEXTS) if is_new else ():
        if (history.waiting / name).exists():
            system.replace(history.waiting / name, folder / name)
    earlier = history.get(entry.id)
    try:
        _show(history, entry)
    except (KnflowError, OSError):  # It is given up, so that it cannot happen unasked later.
        history.switching, history.pending = None, None if is_new else history.pending
        if earlier:
            earlier.files = entry.files
        else:
            _remove(folder)
        history.write()
        raise
    if earlier and not is_new:
        entry = earlier
    else:
        history.entries = [*(each for each in history.entries if each is not earlier), entry]
    history.switching, history.pending = None, None if is_new else history.pending
    history.rejected = [each for each in history.rejected if each != entry.id]
    _evict(history, entry)
    if not history.pending:
        _remove(history.waiting)


def hand_in(workspace: Workspace, entry: Entry, finished: Path, texts: list[str]) -> History:
    """Take one finished file of a model, which then waits for `publish_pending`.

    `entry` describes the model with that one file, and `texts` are the hashes of its corpus files.
    """
    history, [name] = History(workspace), entry.files
    if history.pending and history.pending.id == entry.id:
        entry = _joined(history.pending, entry)
    else:
        _remove(history.waiting)
    history.waiting.mkdir(parents=True, exist_ok=True)
    (history.waiting / TEXTS).write_text(" ".join(texts), encoding="utf-8")
    publish(finished, history.waiting / name)
    history.pending = entry
    history.write()
    return history


def _joined(earlier: Entry, later: Entry) -> Entry:
    """Return a model's entry with the files and stages of an earlier one of the same model."""
    stages = sorted({*earlier.stages, *later.stages})
    gate = earlier.gate if later.gate is None else later.gate
    return replace(later, files=earlier.files | later.files, stages=stages, gate=gate)


def publish_pending(history: History, keep: int | None) -> None:
    """Make the pending model the current one, and keep the last `keep` models.

    Without `keep`, the number is the one that was last given for the folder.
    """
    assert history.pending
    entry = history.pending
    _adopt_unlisted(history)
    current, earlier = history.get(current_identity(history.workspace)), history.get(entry.id)
    if earlier:
        folder = history.folder_of(earlier)
        sound = {n: f for n, f in earlier.files.items() if f.found(folder / n, f) == f}
        if earlier is current:  # What the user has deleted or put in its place stays so.
            root = history.workspace.root
            sound = {n: f for n, f in sound.items() if f.found(root / n, f) == f}
        entry = _joined(replace(earlier, files=sound), entry)
    if current and current is earlier:
        entry = replace(entry, time=current.time, replaced=current.replaced)
    elif current and current.tokens:
        entry = replace(
            entry,
            replaced={
                "tokens": current.tokens,
                "vocabulary": current.vocabulary,
                "gate": current.gate,
            },
        )
    if SQLITE_NAME in entry.files:
        refuse_to_replace_users_data(history.workspace.folder / SQLITE_NAME)
    history.keep, history.switching = keep or history.keep, entry
    history.write()
    finish_switch(history)


def _one_before(history: History, current: Entry | None) -> Entry:
    before = history.entries[: history.entries.index(current)] if current else history.entries
    if not before:
        raise OptionError(
            f"{history.workspace.folder} keeps no model before the current one. `knflow history` "
            "lists those that it has, and --keep says how many a build keeps."
        )
    return [before[-1], *(each for each in before if each.id not in history.rejected)][-1]


def roll_back(workspace: Workspace, named: str | None) -> Entry:
    """Make the model whose id starts so, or else the one before, the current one, and return it.

    Raises OptionError if there is no such model, and ModelError if one of its files was altered.
    """
    finish_switch(history := History(workspace))
    _adopt_unlisted(history)
    current = history.get(current_identity(workspace))
    entry = history.named(named) if named else _one_before(history, current)
    for name, made in entry.files.items():
        path = history.folder_of(entry) / name
        found = made.again(path) if path.is_file() else None
        if problem := made.problem(system.relative_path(path), found):
            raise ModelError(
                f"{problem}, so the current model stays. Choose another, or build anew."
            )
    if SQLITE_NAME in entry.files:
        refuse_to_replace_users_data(workspace.folder / SQLITE_NAME)
    is_earlier = current and history.entries.index(entry) < history.entries.index(current)
    history.rejected += [current.id] if current and is_earlier else []
    history.switching, history.pending = entry, None
    history.write()
    finish_switch(history)
    return entry
