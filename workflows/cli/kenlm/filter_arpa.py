"""`knflow filter_arpa`: the mode of KenLM's `filter` that speech recipes use."""

import sys
from pathlib import Path

import click

from knflow.errors import OptionError
from knflow.runtime import system
from workflows.cli.flags import command

_ACCEPTED = ("single", "arpa", "threads:", "batch_size:")


@command("filter_arpa", "knflow filter_arpa single model:lm.arpa filtered.arpa < words.txt")
@click.argument("words", nargs=-1, required=True, metavar="single model:FILE|vocab:FILE OUTPUT")
def filter_arpa_command(words: tuple[str, ...]) -> None:
    """Keep the n-grams whose words are all in a list, as KenLM's `filter single` does.

    One of the model and the list is named, and the other comes from standard input. No value
    changes, so the result does not sum to one; that of `convert --prune-vocab` does.
    """
    from knflow.formats.filtering import filter_arpa
    from knflow.runtime.files import refuse_to_overwrite

    *modes, named, output = ("", "", *words)
    kind, _, name = named.partition(":")
    if "single" not in modes or not all(m.startswith(_ACCEPTED) for m in filter(None, modes)):
        raise OptionError("of KenLM's filter, only the mode single for ARPA files is supported.")
    if kind not in ("model", "vocab"):
        raise OptionError("name model:FILE or vocab:FILE, and then the file to write.")
    refuse_to_overwrite([output], [name, "-"])
    listed = sys.stdin.buffer.read() if kind == "model" else Path(name).read_bytes()
    filter_arpa(Path(name) if kind == "model" else system.STDIN_PATH, listed, Path(output))
