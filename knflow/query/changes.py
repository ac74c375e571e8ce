"""Compare two models: on a held-out text, and by their tokens and n-grams."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import zip_longest
from typing import Any

import numpy as np

from knflow.errors import InputError, ModelError
from knflow.formats.knm.container import Column
from knflow.formats.knm.trie import Trie
from knflow.query.evaluation import perplexity_of
from knflow.query.loading import trie_behind
from knflow.query.scorers.base import Scorer
from knflow.query.texts import evaluate_chunks, scored_chunks
from knflow.runtime.arrays import Floats, Ids, Integers
from knflow.runtime.thresholds import threshold
from knflow.text.cleaning import rewrite_chunk
from knflow.text.specials import BEGIN, END, FIRST_TOKEN, OOV, UNK
from knflow.text.tokenizer import tokenize_and_number
from knflow.text.vocabulary import Vocabulary

_NGRAMS_AT_ONCE = threshold(1 << 18, 7)


def perplexities_on_one_vocabulary(scorers: Sequence[Scorer], chunks: list[bytes]) -> list[float]:
    """Return each model's perplexity of a text, over the tokens that the text or any model has.

    A model shares the probability of its <unk> evenly among the tokens that it lacks, as in
    Ueberla's (1994) adjusted perplexity. So knowing fewer tokens earns it nothing. The models must
    have the same text options. Raises InputError if the text has no tokens.
    """
    text = scorers[0].info.text
    held_out = [tokenize_and_number(rewrite_chunk(chunk, text), text)[0] for chunk in chunks]
    everything = len(Vocabulary.union([*(each.vocabulary for each in scorers), *held_out])[0])
    found = []
    for scorer in scorers:
        total, tokens, lacking = 0.0, 0, everything - len(scorer.vocabulary) + 1
        for scored in scored_chunks(scorer, chunks, keep_blank=False):
            total += scored.log10s.sum() - np.count_nonzero(scored.ids <= UNK) * np.log10(lacking)
            tokens += int(scored.line_tokens.sum())
        if not tokens:
            raise InputError("the held-out text has no tokens. Name a file with text in it.")
        found.append(perplexity_of(total, tokens))
    return found


def _tokens_only_in(trie: Trie, other: Vocabulary, most: int) -> tuple[int, list[str]]:
    """Return how many of a model's tokens another vocabulary lacks, and the commonest of those."""
    ids = np.flatnonzero(trie.vocabulary.ids_in(other, OOV)[FIRST_TOKEN:] == OOV) + FIRST_TOKEN
    weights = _frequencies(trie, ids.astype(np.int32)[:, None], trie.info.counted)
    return len(ids), list(
        map(trie.vocabulary.token, ids[np.argsort(-weights, kind="stable")[:most]])
    )


def _children(trie: Trie, n: int, nodes: Integers, tokens: Ids) -> Integers:
    """Return the node of order n + 1 under each node that has this token, or else -1."""
    offsets, stored = trie.children(n), trie.integers(n + 1, Column.TOKENS)
    low, stop = (offsets[np.maximum(nodes, 0) + step].astype(np.int64) for step in (0, 1))
    high, last = stop.copy(), max(len(stored) - 1, 0)
    if not len(stored):
        return np.full(len(nodes), -1)
    while (is_open := low < high).any():  # A binary search of all the runs at once.
        middle = (low + high) // 2
        is_above = is_open & (stored[np.minimum(middle, last)] < tokens)
        low, high = np.where(is_above, middle + 1, low), np.where(is_open & ~is_above, middle, high)
    return np.where(
        (nodes >= 0) & (low < stop) & (stored[np.minimum(low, last)] == tokens), low, -1
    )


def _frequencies(trie: Trie, ngrams: Ids, by_counts: bool) -> Floats:
    """Return each n-gram's count, or else its probability; 0 if the model does not list it."""
    nodes = ngrams[:, 0].astype(np.int64)
    # <s> is never predicted, but is as frequent as </s>.
    log10s = trie.floats(1, Column.LOG10S)[np.where(nodes == BEGIN, END, nodes)].astype(np.float64)
    for n in range(1, ngrams.shape[1]):
        if not len(
            listed := np.flatnonzero((nodes := _children(trie, n, nodes, ngrams[:, n])) >= 0)
        ):
            return np.zeros(len(nodes))
        if not by_counts:
            log10s[listed] += trie.floats(n + 1, Column.LOG10S)[nodes[listed]]
    values = trie.integers(ngrams.shape[1], Column.COUNTS)[nodes] if by_counts else 10**log10s
    return np.where(nodes >= 0, values, 0.0)


def _pairs(own: Trie, other: Trie, n: int) -> Iterator[tuple[Ids, Floats, Floats]]:
    """Yield pieces of a model's n-grams, with their frequencies in it and in the other model."""
    by_counts = own.info.counted and other.info.counted
    ids = own.vocabulary.ids_in(other.vocabulary, OOV)

    def per_million(trie: Trie) -> float:
        counts = trie.integers(1, Column.COUNTS) if by_counts else np.array([1, 0])
        return 1e6 / max(int(counts.sum()) - int(counts[BEGIN]), 1)

    scales = per_million(own), per_million(other)
    for _, start, stop in own.pieces(_NGRAMS_AT_ONCE, [n]):
        ngrams = own.ngrams(n, start, stop)
        here = _frequencies(own, ngrams, by_counts) * scales[0]
        yield ngrams, here, _frequencies(other, ids[ngrams], by_counts) * scales[1]


def _gains(own: Trie, other: Trie, most: int) -> list[tuple[list[str], float, float]]:
    """Return the n-grams that one model has most in excess of the other, with the two frequencies.

    They are of the highest order that both have. Frequencies are per million tokens: by the counts
    if both models have them, and else by the probabilities.
    """
    best: list[tuple[float, list[str], float, float]] = []
    for ngrams, here, there in _pairs(own, other, min(own.info.order, other.info.order)):
        gain = np.where(np.isclose(here, there, atol=0), 0, here - there)
        for at in np.argsort(-gain, kind="stable")[:most].tolist():
            tokens = list(map(own.vocabulary.token, ngrams[at].tolist()))
            best += [(-gain[at], tokens, float(here[at]), float(there[at]))] * bool(gain[at] > 0)
    return [each[1:] for each in sorted(best)[:most]]


def differences(a: Scorer, b: Scorer, chunks: list[bytes] | None, most: int) -> dict[str, Any]:
    """Return what changed from one model to another, as JSON values. Pairs have `a`'s value first.

    `chunks` is a text to take perplexities of, and `most` bounds the lists of tokens and n-grams.
    Those are left out for a model whose n-grams cannot be listed.
    """
    before, after = (
        {"order": each.order, "smoothing": each.smoothing, **each.shown()["text"], **each.options}
        | {"quantize": each.quantized}
        for each in (a.info, b.info)
    )
    shared = [name for name in before | after if name in before and name in after]
    found: dict[str, Any] = {
        "options": {
            name: [before[name], after[name]] for name in shared if before[name] != after[name]
        },
        "ngrams": list(zip_longest(a.info.ngrams, b.info.ngrams, fillvalue=0)),
    }
    if a.info.input and b.info.input:
        found["text_tokens"] = [a.info.input["tokens"], b.info.input["tokens"]]
    if chunks is not None:
        evaluations = [evaluate_chunks(each, chunks) for each in (a, b)]
        found["perplexity"] = [each.perplexity for each in evaluations]
        found["oovs"] = [each.oovs for each in evaluations]
        if a.info.text == b.info.text and any(found["oovs"]):
            found["perplexity_on_one_vocabulary"] = perplexities_on_one_vocabulary([a, b], chunks)
    a.verify_once()
    b.verify_once()
    with suppress(ModelError):
        old, new = trie_behind(a, "diff"), trie_behind(b, "diff")
        for name, own, other in (("gained", new, old), ("lost", old, new)):
            count, tokens = _tokens_only_in(own, other.vocabulary, most)
            found[name] = {"count": count, "tokens": tokens}
        found["rose"] = [{"ngram": g, "a": x, "b": y} for g, y, x in _gains(new, old, most)]
        found["fell"] = [{"ngram": g, "a": x, "b": y} for g, x, y in _gains(old, new, most)]
    return found
