"""Commands for a folder that is rebuilt again and again: history, rollback and diff."""

import os
import re
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import click

import knflow
from knflow.errors import KnflowError, OptionError
from knflow.options import Options
from knflow.runtime.machine import format_bytes
from knflow.runtime.settings import flag_of
from knflow.text.refusal import printable
from workflows.cli.building import folder_flag, output_folder
from workflows.cli.flags import command, json_flag, print_json, print_table, reader_of
from workflows.operating.messages import say

if TYPE_CHECKING:
    from tasks.store.history import History

_SHOWN_NAMES, _SHOWN_CHANGES = 2, 10


def _history(output_dir: str | None) -> "History":
    """Return a folder's history, with any model that an earlier release left in it."""
    folder = output_folder(output_dir)
    from tasks.settings.paths import short
    from tasks.store.history import History
    from tasks.store.manifest import Fingerprint
    from tasks.store.workspace import Workspace

    history = History(Workspace(short(folder)))
    for found, path in list(history.unlisted()):
        if not (entry := history.get(found.id)):
            history.entries.append(entry := found)
        entry.files[path.name] = Fingerprint(path.stat().st_size, "")
    if not history.entries:
        raise KnflowError(f"there is no model in {short(folder)}. Run `knflow build CORPUS`.")
    return history


def _as_flags(options: dict[str, Any]) -> str:
    """Return the options that are not the defaults, as flags."""
    from tasks.settings.paths import short

    usual, flags = asdict(Options()), []
    for name, value in options.items():
        words = value if isinstance(value, list) else [value]
        if isinstance(value, bool) and value != usual.get(name):
            flags.append(flag_of(name if value else f"no_{name}"))
        elif usual.get(name) not in (value, tuple(words)):
            flags.append(" ".join([flag_of(name), *(short(str(word)) for word in words)]))
    return " ".join(flags)


@command("history", "knflow history --json")
@folder_flag
@json_flag
def history_command(output_dir: str | None, as_json: bool) -> None:
    """List the models that the output folder keeps, the newest first."""
    history = _history(output_dir)
    from tasks.settings.paths import short
    from tasks.store.history import current_identity

    current = current_identity(history.workspace)
    shown = ("id", "time", "corpus", "options", "tokens", "vocabulary", "gate")
    found: list[dict[str, Any]] = [
        {name: getattr(entry, name) for name in shown}
        | {"bytes": sum(each.size for each in entry.files.values()), "files": sorted(entry.files)}
        | {"current": entry.id == current, "rolled_back": entry.id in history.rejected}
        for entry in reversed(history.entries)
    ]
    if as_json:
        return print_json(found)
    rows: list[list[object]] = [["id", "", "time", "tokens", "size", "gate", "corpus", "options"]]
    for each in found:
        state = "current" if each["current"] else "rolled back" * each["rolled_back"]
        names = [short(name) for name in each["corpus"]]
        more = f" and {len(names) - _SHOWN_NAMES:,} more" * (len(names) > _SHOWN_NAMES)
        rows.append([each["id"], state, each["time"][:16].replace("T", " "), f"{each['tokens']:,}"])
        rows[-1] += [format_bytes(each["bytes"]), f"{each['gate']:,.2f}" if each["gate"] else "-"]
        rows[-1] += [" ".join(names[:_SHOWN_NAMES]) + more, _as_flags(each["options"])]
    return print_table(rows, right=(3, 4, 5))


@command("rollback", "knflow rollback")
@click.argument("identity", required=False, metavar="[ID]")
@folder_flag
def rollback_command(identity: str | None, output_dir: str | None) -> None:
    """Make the model before the current one current again, or the one whose id starts with ID."""
    workspace = _history(output_dir).workspace
    from tasks.session import Session
    from tasks.store.publishing import roll_back

    session = Session()
    with session.locked(workspace), session.turn(workspace):
        entry = roll_back(workspace, identity)
    time = entry.time[:16].replace("T", " ")
    say(f"The current model is now {entry.id}, of {time}, with {entry.tokens:,} tokens of text.")


def _model(name: str, output_dir: str | None) -> "knflow.Model":
    """Open a model by its path, or by the start of its id in the folder's history."""
    if os.path.exists(name):
        return knflow.Model(name)
    if not re.fullmatch("[0-9a-f]+", name):
        raise OptionError(f"{name} is neither a file, a folder, nor an id of `knflow history`.")
    history = _history(output_dir)
    folder = history.folder_of(history.named(name))
    return knflow.Model(folder if folder.is_dir() else history.workspace.folder)


def _print_differences(found: dict[str, Any]) -> None:
    rows: list[list[object]] = [["", "A", "B"]]
    rows += [[flag_of(name), *values] for name, values in found["options"].items()]
    for n, counts in enumerate(found["ngrams"], 1):
        rows.append([f"{n}-grams", *(f"{count:,}" for count in counts)])
    for name in ("text_tokens", "perplexity", "oovs", "perplexity_on_one_vocabulary"):
        if values := found.get(name):
            form = ",.2f" if name.startswith("perplexity") else ","
            rows.append([name.replace("_", " "), *(format(value, form) for value in values)])
    print_table(rows, right=(1, 2))
    for name in ("gained", "lost") if "gained" in found else ():
        tokens = printable(" ".join(found[name]["tokens"]))
        more = " …" * (found[name]["count"] > len(found[name]["tokens"]))
        print(f"\nTokens {name}: {found[name]['count']:,}" + f"\n  {tokens}{more}" * bool(tokens))
    for name in filter(found.get, ("rose", "fell")):
        print(f"\nThe n-grams that {name} most, per million tokens:")
        lines = [(e["a"], e["b"], printable(" ".join(e["ngram"]))) for e in found[name]]
        print_table([["", f"{a:,.1f}", "to", f"{b:,.1f}", text] for a, b, text in lines], (1, 3))


@command("diff", "knflow diff 07e8b377 output test.txt")
@click.argument("first", metavar="A")
@click.argument("second", metavar="B")
@click.argument("text", required=False, type=click.Path(readable=False))
@folder_flag
@json_flag
def diff_command(
    first: str, second: str, text: str | None, output_dir: str | None, as_json: bool
) -> None:
    """Show what changed from model A to model B, and the perplexity of TEXT under each.

    Each is a file, an output folder, or the start of an id that `knflow history` lists.
    """
    from knflow.query.changes import differences
    from knflow.query.model import scorer_of

    a, b = (scorer_of(_model(name, output_dir)) for name in (first, second))
    chunks = list(reader_of([text], {}, unit=b.info.text.unit).chunks()) if text else None
    found = differences(a, b, chunks, _SHOWN_CHANGES)
    (print_json if as_json else _print_differences)(found)
