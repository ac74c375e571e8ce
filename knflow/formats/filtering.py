"""Keep the n-grams whose words are all in a list, as KenLM's `filter single` does."""

import logging
from pathlib import Path

from knflow.estimate.editing import with_only
from knflow.formats.arpa.writer import arpa_of_trie
from knflow.formats.conversion import as_parts, as_trie, read_ngram_model
from knflow.formats.parts import ModelParts
from knflow.runtime.arrays import as_bytes
from knflow.runtime.files import folder_beside, replacing
from knflow.runtime.parallel import Budget
from knflow.text.specials import FIRST_TOKEN


def filter_arpa(source: Path, listed: bytes, target: Path) -> None:
    """Write the model `source` as ARPA, with only the `listed` words. No value changes."""
    room = (Budget.of(), folder_beside(target))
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
    with replacing(target) as path, path.open("wb") as file:
        file.writelines(arpa_of_trie(trie, room[0].workers, like_lmplz=True))
