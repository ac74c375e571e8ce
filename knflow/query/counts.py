"""Look up the raw counts that a model stores."""

import numpy as np

from knflow.errors import ModelError
from knflow.formats.knm.container import Column
from knflow.query.scorers.base import Scorer
from knflow.query.scorers.sqlite import SqliteScorer
from knflow.query.scorers.trie import TrieScorer
from knflow.runtime.arrays import Array
from knflow.text.specials import BEGIN, END, OOV


def _counted(scorer: Scorer, ids: list[int]) -> TrieScorer:
    """Return a trie with the count of this n-gram, or raise ModelError if the model has none."""
    if isinstance(scorer, SqliteScorer):
        scorer = scorer.covering(np.maximum(ids, 0))
    if not isinstance(scorer, TrieScorer) or not scorer.trie.has(len(ids), Column.COUNTS):
        raise ModelError(
            f"this model does not store the counts of its {len(ids)}-grams. Use one that knflow "
            "built, as .sqlite or in the fast layout of .knm."
        )
    return scorer


def token_counts(scorer: Scorer) -> Array:
    """Return each token's count, by id. Raises ModelError if the model has none."""
    return _counted(scorer, [END]).trie.integers(1, Column.COUNTS)


def count_of(scorer: Scorer, ids: list[int]) -> int:
    """Return the count of the n-gram with these ids. Raises ModelError if the model has none."""
    n, scorer = len(ids), _counted(scorer, ids)
    if OOV in ids or BEGIN in ids[1:] or END in ids[:-1]:
        return 0
    node = END if ids == [BEGIN] else ids[-1]  # As a successor, <s> has the stored count 0.
    if n > 1:
        start, stop = scorer.contexts(ids[:-1])[0][-1].tolist()
        found = np.flatnonzero(scorer.trie.integers(n, Column.TOKENS, start, stop) == ids[-1])
        if not len(found):
            return 0
        node = start + int(found[0])
    return int(scorer.trie.integers(n, Column.COUNTS, node, node + 1)[0])
