"""`knflow preview`: a look at a corpus before a long build."""

from dataclasses import asdict
from itertools import islice
from typing import Any

import click

from knflow.errors import OptionError
from knflow.options import ReadOptions, TextOptions
from knflow.text.refusal import printable
from workflows.cli.flags import (
    command,
    config_flag,
    corpus_flag,
    flags_of,
    given_options,
    json_flag,
    number_flag,
    print_json,
)
from workflows.cli.luigi_import import import_luigi
from workflows.operating.messages import say

_SHOWN_TOKENS = 60


def _shown(tokens: list[str]) -> str:
    """Return a sentence's first tokens as one line, with unprintable characters escaped."""
    text = " ".join(tokens[:_SHOWN_TOKENS]) + (" …" if len(tokens) > _SHOWN_TOKENS else "")
    return printable(text)


@command("preview", "knflow preview downloads/ --unit word")
@click.argument("corpus", nargs=-1, type=click.Path(readable=False))
@number_flag("-n", 3, "Sentences a file.")
@number_flag("--files", 50, "The most files.")
@corpus_flag
@config_flag
@flags_of(ReadOptions)
@flags_of(TextOptions)
@json_flag
def preview_command(n: int, files: int, config: str | None, as_json: bool, **flags: Any) -> None:
    """Show how a build would read CORPUS: each file's encoding, format and first tokens."""
    import_luigi()
    from knflow.text.preview import preview_files
    from knflow.text.reader import Reader
    from tasks.build import Build
    from tasks.session import Session
    from tasks.spec import resolve

    spec = resolve(given_options(flags), config)
    if spec.last_build or spec.is_by_default:
        raise OptionError("name a corpus to look at, or - for standard input.")
    options = spec.options
    sources = Build(spec, Session()).corpus_files()
    reader = Reader(sources, options.only(ReadOptions), unit=options.unit)
    found = list(islice(preview_files(reader, options.only(TextOptions), n), files + 1))
    if as_json:
        print_json([asdict(each) for each in found[:files]])
    for each in [] if as_json else found[:files]:
        print(
            f"{each.name}: {'cannot be read' if each.error else f'{each.encoding}, {each.format}'}"
        )
        print("".join(f"  {_shown(sentence)}\n" for sentence in each.sentences), end="", flush=True)
    for problem in dict.fromkeys(w for each in found[:files] for w in each.warnings):
        say(f"knflow: warning: {problem}")
    if reader.report.left_out:
        say(f"Left out {reader.report.names_left_out}.")
    if len(found) > files:
        say("There are more files. --files shows more of them.")
    if errors := [each.error for each in found[:files] if each.error]:
        say("\n".join(f"knflow: {error}" for error in errors))
        raise SystemExit(1)
