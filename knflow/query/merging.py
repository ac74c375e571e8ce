"""Write a mixture of n-gram models as one back-off model.

Every n-gram of any component gets the mixture's exact probability. The rest back off, with
weights that make each context sum to one, which is close to the mixture but not equal to it.
"""

from dataclasses import replace

import numpy as np

from knflow.errors import ModelError
from knflow.estimate.listing import Listing, assemble, distinct_rows, renormalise
from knflow.estimate.tables import rounded
from knflow.formats.arpa_writer import check_expressible
from knflow.formats.knm_fast import trie_of
from knflow.formats.parts import ModelParts
from knflow.query.loading import trie_behind
from knflow.query.mixture import MixtureScorer
from knflow.query.trie_scorer import TrieScorer
from knflow.text.specials import BEGIN

_PIECE = 1 << 18


def merge(mixture: MixtureScorer) -> TrieScorer:
    if mixture.caches:
        raise ModelError(
            "a cache changes as it reads, so it cannot be merged. Leave out --merge or the cache."
        )
    tries = [trie_behind(scorer, "--merge") for scorer in mixture.scorers]
    for trie in tries:
        check_expressible(trie.info)
    new_ids = [trie.vocabulary.ids_in(mixture.vocabulary) for trie in tries]
    listings = []
    for n in range(1, mixture.info.order + 1):
        listed = [
            ids[trie.ngrams(n, 0, trie.info.ngrams[n - 1])]
            for ids, trie in zip(new_ids, tries, strict=True)
            if n <= trie.info.order
        ]
        ngrams, _ = distinct_rows(np.concatenate(listed))
        pieces = np.split(ngrams, range(_PIECE, len(ngrams), _PIECE))
        log10s = rounded(np.concatenate([mixture.last_scores(piece) for piece in pieces]))
        listings.append(Listing(ngrams, log10s, np.zeros_like(log10s)))
    listings[0].log10_probabilities[BEGIN] = 0
    info = replace(mixture.info, smoothing="merged")
    return TrieScorer(
        trie_of(ModelParts.of(info, mixture.vocabulary, renormalise(assemble(listings))))
    )
