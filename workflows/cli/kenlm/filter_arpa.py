"""`knflow filter_arpa`: the mode of KenLM's `filter` that speech recipes use."""

import logging
import sys
from pathlib import Path

import click

from knflow.errors import OptionError
from workflows.cli.flags import command

_ACCEPTED = ("single", "arpa", "threads:", "batch_size:")


@command("filter_arpa", "knflow filter_arpa single model:lm.arpa filtered.arpa < words.txt")
@click.argument("words", nargs=-1, required=True, metavar="single model:FILE|vocab:FILE OUTPUT")
def filter_arpa_command(words: tuple[str, ...]) -> None:
    """Keep the n-grams whose words are all in a list, as KenLM's `filter single` does.

    One of the model and the list is named, and the other comes from standard input. No value
    changes, so the result does not sum to one; that of `convert --prune-vocab` does.
    """
    from knflow.estimate.editing import with_only
    from knflow.formats.arpa.writer import arpa_of_trie
    from knflow.formats.conversion import as_parts, as_trie, read_ngram_model
    from knflow.formats.parts import ModelParts
    from knflow.runtime.arrays import as_bytes
    from knflow.runtime.files import folder_beside, refuse_to_overwrite, replacing
    from knflow.runtime.parallel import Budget
    from knflow.text.specials import FIRST_TOKEN

    *modes, named, output = ("", "", *words)
    kind, _, name = named.partition(":")
    if "single" not in modes or not all(m.startswith(_ACCEPTED) for m in filter(None, modes)):
        raise OptionError("of KenLM's filter, only the mode single for ARPA files is supported.")
    if kind not in ("model", "vocab"):
        raise OptionError("name model:FILE or vocab:FILE, and then the file to write.")
    refuse_to_overwrite([output], [name, "-"])
    listed = sys.stdin.buffer.read() if kind == "model" else Path(name).read_bytes()
    room = (Budget.of(), folder_beside(Path(output)))
    source = Path(name if kind == "model" else "/dev/stdin")
    parts = as_parts(read_ngram_model(source, {}, *room), *room)
    vocabulary = parts.vocabulary
    # As in KenLM, tags such as <unk> always stay.
    kept = vocabulary.array[vocabulary.offsets[:-1]] == ord("<")
    kept &= vocabulary.array[vocabulary.offsets[1:] - 2] == ord(">")
    # The list may be in the file's own encoding, or in UTF-8.
    recoded = listed.decode(parts.info.encoding or "utf-8", "ignore").encode()
    kept[vocabulary.ids_between(as_bytes(listed + b" " + recoded), b" \t\r\n", missing=0)] = True
    if listed.strip() and not kept[FIRST_TOKEN:].any():
        logging.getLogger("knflow").warning(
            "the list has none of the model's words. As for KenLM, it must be plain text"
        )
    levels = with_only(parts.levels, kept, *room, renormalise=False)
    trie = as_trie(ModelParts.of(parts.info, vocabulary, levels), *room)
    with replacing(Path(output)) as path, path.open("wb") as file:
        file.writelines(arpa_of_trie(trie, room[0].workers, like_lmplz=True))
