"""Write a KenLM binary file, inside a budget."""

import logging
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from knflow.errors import ModelError
from knflow.formats.backoff_view import BackoffView
from knflow.formats.kenlm.hashing import hash_lines
from knflow.formats.kenlm.layout import PROBING, STOCK_ORDER, Layout
from knflow.formats.kenlm.probing_writer import write_probing
from knflow.formats.kenlm.trie_writer import write_trie
from knflow.formats.knm.trie import Trie
from knflow.formats.quantising import quantised
from knflow.options import TextOptions
from knflow.runtime.parallel import Budget
from knflow.runtime.spool import Spool

log = logging.getLogger("knflow")


@dataclass(frozen=True)
class BinaryOptions:
    """These are the choices that KenLM's build_binary offers."""

    structure: str = "probing"  # Or "trie".
    probability_bits: int = 0  # -q and -b: the quantisation of a trie, or 0 for none.
    backoff_bits: int = 0
    array_bits: int | None = None  # -a: compress a trie's pointers, by up to so many bits.
    multiplier: float = 1.5  # -p: the slots per n-gram of a probing file.
    has_words: bool = True  # Not with -v.

    def layout(self, counts: list[int]) -> Layout:
        """Return the layout of a file that has so many n-grams of each order."""
        if self.structure == "probing":
            return Layout(tuple(counts), PROBING, self.multiplier, self.has_words)
        bits = self.probability_bits, self.backoff_bits
        return Layout.of_trie(tuple(counts), self.has_words, bits, self.array_bits)


def write_binary(
    trie: Trie, file: IO[bytes], options: BinaryOptions, budget: Budget, scratch: Path | None
) -> None:
    """Write a model as a KenLM binary file. `file` must be empty, and open to read too.

    What does not fit in the budget waits in the folder `scratch`. Raises ModelError if the model is
    not a back-off model, or if a word has a NUL byte.
    """
    words = (view := BackoffView(trie)).words
    if not words.array.all():
        raise ModelError("a word has a NUL byte, which KenLM's files cannot hold. Use .knm.")
    layout, budget = options.layout(view.counts), budget.beside(words.cost)
    if layout.order > STOCK_ORDER:
        log.warning(
            "the order is %d, and a stock KenLM loads only up to %d. Compile it with "
            "KENLM_MAX_ORDER=%d, or pass --order %d.",
            *(layout.order, STOCK_ORDER, layout.order, STOCK_ORDER),
        )
    text = trie.info.text
    text = replace(text, boundaries="sentence") if trie.info.smoothing == "imported" else text
    if text.tokenizer:
        log.warning("KenLM's files do not keep the tokenizer; pass --tokenizer to use this one")
    elif text not in map(TextOptions, ("char", "word", "kenlm")):
        log.warning("KenLM's files do not keep text options; apply them to the text that you score")
    hash_lines(words.array, words.offsets, hashes := np.empty(len(words), np.int64))
    file.write(layout.header)
    file.truncate(layout.words_offset)
    bins = None
    if layout.is_quantized:  # Two of a weight's codes are KenLM's two zeros.
        sizes = 1 << layout.probability_bits, (1 << layout.backoff_bits) - 2
        rounded, bins = quantised(view.as_parts(budget, scratch), *sizes, budget, scratch)
        view = BackoffView(rounded)
    with Spool(budget.spare, scratch) as spool:
        write = partial(write_trie, bins=bins) if layout.is_trie else write_probing
        words = words.take(write(view, hashes, layout, file, budget, spool))
    file.seek(layout.words_offset)
    file.write(words.data.replace(b"\n", b"\0") if layout.has_words else b"")
