"""Keep documents, or put them into buckets, by their perplexity."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from knflow.errors import OptionError
from knflow.query.documents import Batch, batches_of, lines_where, measure, replayable, strings_of
from knflow.query.model import Model, scorer_of
from knflow.runtime.arguments import checked
from knflow.runtime.arrays import Floats, Integers
from knflow.text.decoding import count_lines
from knflow.text.strings import Lines

THIRDS = ("head", "middle", "tail")
_BIN_EDGES = np.linspace(0, 8, 401)  # In log10 of the perplexity.


@dataclass
class PerplexityHistogram:
    """This records what a pass of the filter saw, for its summary and its plot.

    `edges` and `counts` are a histogram of the documents' log10 perplexities. `cuts` has the log10
    perplexities at which buckets end, and `sizes` has the number of documents in each bucket.
    """

    edges: Floats = field(default_factory=_BIN_EDGES.copy)
    counts: Integers = field(default_factory=lambda: np.zeros(len(_BIN_EDGES) - 1, np.int64))
    cuts: list[float] = field(default_factory=list)
    sizes: dict[int, int] = field(default_factory=dict)

    def add(self, log10_perplexities: Floats, buckets: Integers) -> None:
        """Count some documents. Those of bucket -1 have no tokens, so the histogram omits them."""
        self.counts += np.histogram(
            np.clip(log10_perplexities[buckets >= 0], 0, self.edges[-1]), self.edges
        )[0]
        for bucket, size in zip(*np.unique(buckets, return_counts=True), strict=True):
            self.sizes[int(bucket)] = self.sizes.get(int(bucket), 0) + int(size)


# Chunks, and each line's bucket: -1 if it has no tokens.
Bucketed = Iterator[tuple[bytes, Integers]]


def by_threshold(
    model: Model, batches: Iterable[Batch], threshold: float, seen: PerplexityHistogram
) -> Bucketed:
    """Yield each chunk with its lines' buckets: 0 for a perplexity up to `threshold`, or else 1.

    It works in one pass, and updates `seen` as it goes.
    """
    seen.cuts = [math.log10(threshold)]
    for each in measure(model, batches):
        buckets = np.where(
            np.isnan(each.log10_perplexities), -1, each.log10_perplexities > seen.cuts[0]
        )
        seen.add(each.log10_perplexities, buckets)
        yield each.written, buckets


def by_rank(
    model: Model, batches: Iterable[Batch], shares: list[float], seen: PerplexityHistogram
) -> Bucketed:
    """Yield each chunk with its lines' buckets, which are numbered from the lowest perplexity.

    Bucket i ends at the cumulative share `shares[i]` of the documents, and ties go to the earlier
    document. It scores all the documents, and fills in `seen`, before it yields any.
    """
    found: list[Floats] = [np.empty(0)]

    def measured() -> Iterator[Batch]:
        for each in measure(model, batches):
            found.append(each.log10_perplexities)
            yield each.written, each.written

    with replayable(measured()) as replay:
        log10_perplexities = np.concatenate(found)
        order = np.argsort(log10_perplexities, kind="stable")[
            : np.count_nonzero(~np.isnan(log10_perplexities))
        ]
        ends = [round(share * len(order)) for share in shares]
        buckets = np.full(len(log10_perplexities), -1)
        buckets[order] = np.searchsorted(ends, np.arange(len(order)), "right")
        seen.cuts = [float(log10_perplexities[order[end - 1]]) for end in ends if end]
        seen.add(log10_perplexities, buckets)
        start = 0
        for written, _ in replay:
            yield written, buckets[start : (start := start + count_lines(written))]


def kept_chunks(
    model: Model,
    batches: Iterable[Batch],
    threshold: float | None,
    percentile: float | None,
    seen: PerplexityHistogram,
) -> Iterator[bytes]:
    """Return chunks of the documents that pass the filter, and record the pass in `seen`.

    The limits and the errors are those of `filter_documents`.
    """
    scorer_of(model).need_probabilities("filter")
    if threshold is not None and percentile is None and threshold >= 1:
        found = by_threshold(model, batches, threshold, seen)
    elif percentile is not None and threshold is None and 0 <= percentile <= 100:
        found = by_rank(model, batches, [percentile / 100], seen)
    else:
        raise OptionError(
            "give one of --threshold (1 or more), --percentile (0 to 100) and --split."
        )
    return (lines_where(chunk, buckets == 0) for chunk, buckets in found)


def in_thirds(model: Model, batches: Iterable[Batch], seen: PerplexityHistogram) -> Bucketed:
    """Return `by_rank` for three equal buckets. Raises ModelError as `split_documents` does."""
    scorer_of(model).need_probabilities("filter")
    return by_rank(model, batches, [1 / 3, 2 / 3], seen)


@checked
def filter_documents(
    model: Model,
    documents: Lines,
    *,
    threshold: float | None = None,
    percentile: float | None = None,
) -> Iterator[str]:
    """Yield the documents with a low perplexity under `model`, in their original order.

    `documents` is an iterable of strings, or the `pathlib.Path` of a file with one on each line.
    Give either `threshold`, the highest perplexity to keep (1 or more), or `percentile`, the
    percentage of the documents to keep (0 to 100). Documents with no tokens are dropped. An
    out-of-vocabulary token gets only a share of the probability of <unk>, so that foreign text does
    not look fluent.

    Raises OptionError unless there is exactly one valid limit, and ModelError if the model gives
    scores that are not probabilities.

    >>> import knflow
    >>> model = knflow.train(["the cat sat", "the cat ran", "the dog sat"], unit="word")
    >>> list(knflow.filter_documents(model, ["sat cat the", "the dog ran"], threshold=5))
    ['the dog ran']
    """
    return strings_of(
        kept_chunks(model, batches_of(documents), threshold, percentile, PerplexityHistogram())
    )


@checked
def split_documents(model: Model, documents: Lines) -> Iterator[tuple[str, str]]:
    """Yield (name, document) in the original order, where the name is of its third by perplexity.

    The thirds are "head" (the lowest perplexity), "middle" and "tail", as in CCNet (Wenzek et al.,
    2020). `documents` is read and scored as in `filter_documents`, and all of it is scored before
    the first pair comes. Raises ModelError if `model` gives scores that are not probabilities.

    >>> import knflow
    >>> model = knflow.train(["the cat sat", "the cat ran", "the dog sat"], unit="word")
    >>> list(knflow.split_documents(model, ["sat cat the", "the cat sat", "the dog ran"]))
    [('tail', 'sat cat the'), ('head', 'the cat sat'), ('middle', 'the dog ran')]
    """
    for chunk, buckets in in_thirds(model, batches_of(documents), PerplexityHistogram()):
        pairs = zip(buckets.tolist(), strings_of([chunk]), strict=True)
        yield from ((THIRDS[bucket], text) for bucket, text in pairs if bucket >= 0)
