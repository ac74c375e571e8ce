"""Pick the documents of a pool that best suit a target text."""

from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass

import numpy as np

from knflow.apps.documents import (
    Batch,
    Replay,
    batches_of,
    lines_where,
    measure,
    replayable,
    strings_of,
)
from knflow.errors import InputError, OptionError
from knflow.options import TextOptions
from knflow.query.evaluation import chunks_of
from knflow.query.model import Model, scorer_of
from knflow.runtime import machine
from knflow.runtime.arrays import Floats, Integers, group_sums
from knflow.runtime.parallel import ordered_map
from knflow.text.byte_strings import hashes_of
from knflow.text.cleaning import rewrite_chunk
from knflow.text.decoding import count_lines
from knflow.text.specials import END
from knflow.text.tokenizer import learn
from knflow.training import train

METHODS = ("dsir", "moore-lewis")
BUCKETS = 1 << 16
_ORDER = 3


@dataclass(frozen=True)
class _Features:
    """Per token, the hashed unigram and bigram that end there."""

    buckets: Integers
    offsets: Integers  # Of the documents.

    @classmethod
    def of(cls, chunk: bytes, text: TextOptions) -> "_Features":
        vocabulary, encoded = learn(rewrite_chunk(chunk, text), text)
        codes = hashes_of(vocabulary.array, vocabulary.offsets) & (1 << 32) - 1
        unigrams = codes[encoded.ids]
        bigrams = (np.append(codes[END], unigrams[:-1]) * 1_000_003 >> 8) ^ unigrams
        return cls(
            np.stack([unigrams, bigrams[: len(unigrams)]]) % BUCKETS,
            np.append(0, encoded.line_ends),
        )


def _features(chunks: Iterable[bytes], text: TextOptions) -> Iterator[_Features]:
    return ordered_map(lambda chunk: _Features.of(chunk, text), chunks, machine.cores())


def _log_frequencies(chunks: Iterable[bytes], text: TextOptions) -> Floats:
    counts = np.full(BUCKETS, 0.5)
    for features in _features(chunks, text):
        counts += np.bincount(features.buckets.ravel(), minlength=BUCKETS)
    return np.asarray(np.log(counts / counts.sum()))


def _dsir(
    pool: Replay, target: list[bytes], text: TextOptions, random: np.random.Generator
) -> Floats:
    """Log importance weights plus Gumbel noise: the top k are a sample without replacement."""
    ratios = _log_frequencies(target, text) - _log_frequencies((chunk for _, chunk in pool), text)
    weights = [np.empty(0)]
    for each in _features((chunk for _, chunk in pool), text):
        sums = group_sums(ratios[each.buckets].sum(axis=0), each.offsets)
        weights.append(np.where(np.diff(each.offsets) > 0, sums, np.nan))
    found = np.concatenate(weights)
    return found + random.gumbel(size=len(found))


def _moore_lewis(pool: Replay, target: Model, size: int, random: np.random.Generator) -> Floats:
    """The entropy under a model of a sample of the pool, less that under the target's model."""
    scorer_of(target).need_probabilities("select")
    share = size / max(sum(len(chunk) for _, chunk in pool), 1)
    sample = [lines_where(chunk, random.random(count_lines(chunk)) < share) for _, chunk in pool]
    sample = sample if any(map(bytes.strip, sample)) else [chunk for _, chunk in pool]
    general = train(strings_of(sample), _ORDER, **asdict(target.info.text))
    inside, outside = (
        np.concatenate([np.empty(0), *(each.entropies for each in measure(model, pool))])
        for model in (target, general)
    )
    return outside - inside


def selected(
    pool: Iterable[Batch],
    target: Iterable[bytes] | Model,
    k: int,
    method: str,
    seed: int | None,
    text: TextOptions,
) -> Iterator[bytes]:
    if method not in METHODS or k < 1:
        raise OptionError("--method must be dsir or moore-lewis, and -k 1 or more.")
    random = np.random.default_rng(seed)
    if isinstance(target, Model) and method == "dsir":
        raise OptionError(
            "DSIR works from the target's text, not from a model. Give the text, "
            "or use moore-lewis."
        )
    chunks = [] if isinstance(target, Model) else list(target)
    if not isinstance(target, Model) and not any(map(bytes.strip, chunks)):
        raise InputError("the target has no text. Give some text like the documents that you want.")
    with replayable(pool) as replay:
        if isinstance(target, Model):
            merits = _moore_lewis(
                replay, target, 3 * target.info.input.get("tokens", 1 << 20), random
            )
        elif method == "dsir":
            merits = _dsir(replay, chunks, text, random)
        else:
            model = train(strings_of(chunks), _ORDER, **asdict(text))
            merits = _moore_lewis(replay, model, sum(map(len, chunks)), random)
        keep, start = np.zeros(len(merits), np.bool_), 0
        keep[np.argsort(-merits, kind="stable")[:k]] = True
        keep &= ~np.isnan(merits)
        for written, _ in replay:
            yield lines_where(written, keep[start : (start := start + count_lines(written))])


def select_documents(
    pool: Iterable[str],
    target: Iterable[str] | Model,
    k: int,
    *,
    method: str = "dsir",
    seed: int | None = 0,
    **text_options: str | bool,
) -> list[str]:
    """The `k` documents of `pool` most like `target`, in the pool's order.

    `method` is dsir or moore-lewis. The latter also takes a model as its target.
    """
    wanted = target if isinstance(target, Model) else chunks_of(target)
    return list(
        strings_of(
            selected(batches_of(pool), wanted, k, method, seed, TextOptions.of(text_options))
        )
    )
