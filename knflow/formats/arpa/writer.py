"""Write a model as ARPA text, in the form that lmplz gives it."""

import json
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from knflow.errors import ModelError
from knflow.formats.info import ModelInfo
from knflow.formats.knm import Column
from knflow.formats.printing import DECIMAL, TOKEN, fixed_point, render
from knflow.formats.trie import Trie
from knflow.runtime.arrays import Array, Ids
from knflow.runtime.parallel import ordered_map
from knflow.text.specials import BEGIN, FIRST_TOKEN

COMMENT = b"# knflow: "
IMPOSSIBLE = -99  # ARPA's custom for a probability of zero.
_PIECE = 1 << 15


def check_expressible(info: ModelInfo) -> None:
    if not info.is_normalised:
        reason = "its scores are not probabilities, and contexts never seen carry a weight"
    elif info.log10_uniform is not None and info.order > 1:
        reason = "it never backs off to a shorter context"
    else:
        return
    raise ModelError(
        f"ARPA cannot express this {info.smoothing} model: {reason}. Use .knm or .sqlite."
    )


def _finite(log10s: Array) -> Array:
    return fixed_point(np.where(log10s == -np.inf, IMPOSSIBLE, log10s))


def _lines(trie: Trie, ngrams: Ids, log10s: Array, backoffs: Array | None) -> memoryview:
    template = DECIMAL + b"\t" + b" ".join([TOKEN] * ngrams.shape[1])
    columns = [_finite(log10s), *ngrams.T]
    if backoffs is not None:
        template += b"\t" + DECIMAL
        columns.append(_finite(backoffs))
    return render(template + b"\n", columns, trie.vocabulary).text.data


def _first_tokens(trie: Trie) -> tuple[Ids, Array]:
    """Without boundaries, a first token has its relative frequency. ARPA says so after <s>."""
    if trie.info.text.boundaries != "none" or not trie.has(1, Column.COUNTS):
        return np.empty((0, 2), np.int32), np.empty(0)
    counts = trie.integers(1, Column.COUNTS)
    seen = np.flatnonzero(counts).astype(np.int32)
    return np.stack([np.full_like(seen, BEGIN), seen], 1), np.log10(counts[seen] / counts.sum())


def arpa_text(trie: Trie, workers: int, comment: bool = True) -> Iterator[bytes | memoryview]:
    """The file, piece by piece.

    The comment keeps the text options for when knflow reads it back.
    """
    info = trie.info
    check_expressible(info)
    firsts, first_log10s = _first_tokens(trie)
    counts = list(info.ngrams)
    if len(firsts) or comment:  # KenLM loads nothing below order 2.
        counts[1:2] = [sum(counts[1:2]) + len(firsts)]

    def piece(place: tuple[int, int, int]) -> memoryview:
        n, start, stop = place
        backoffs = trie.floats(n, Column.BACKOFFS, start, stop) if n < info.order else None
        log10s = trie.floats(n, Column.LOG10S, start, stop)
        if (n, start) == (1, 0) and info.text.boundaries == "none":
            log10s = np.concatenate([log10s[:1], [0, 0], log10s[FIRST_TOKEN:]])
        return _lines(trie, trie.ngrams(n, start, stop), log10s, backoffs)

    if comment:
        facts = replace(info, counted=False, options={}, input={}, stage_seconds={})
        yield COMMENT + json.dumps(facts.as_json()).encode() + b"\n"
    yield b"\\data\\\n" + b"".join(b"ngram %d=%d\n" % pair for pair in enumerate(counts, 1))
    for n in range(1, len(counts) + 1):
        yield b"\n\\%d-grams:\n" % n
        if n == 2 and len(firsts):
            yield _lines(
                trie, firsts, first_log10s, np.zeros(len(firsts)) if len(counts) > 2 else None
            )
        if n <= info.order:
            yield from ordered_map(piece, trie.pieces(_PIECE, [n]), workers, ahead=2)
    yield b"\n\\end\\\n"
