"""Score the words of the lexicon after a context, by the model and the lexicon together."""

from weakref import WeakKeyDictionary

import numpy as np

from knflow.apps.typing.lexicon import RARE_WORD, Lexicon, code_points, word_frequencies
from knflow.errors import ModelError
from knflow.query.scorers.base import Scorer
from knflow.runtime.arrays import Floats, Ids, Integers
from knflow.text.specials import END, FIRST_TOKEN, UNK

PADDING = -2  # After a word's tokens.
# These were fitted on dev text, from the model's own sources and from others.
LEXICON_SHARE = 0.1  # The weight of the lexicon's frequencies in a mixture with the model.
LEXICON_POWER = 0.4  # The weight of their logarithms, beside the logarithm of that mixture.
WORD_COST = -0.2
_NEVER = -99
_cached: WeakKeyDictionary[Scorer, "WordScorer"] = WeakKeyDictionary()


class WordScorer:
    """A word scorer holds the lexicon for one model: its own Chinese tokens and general words.

    `tokens` has a row for each entry: its characters' ids and then PADDING, or in a model of words,
    its one id. `sizes` counts those ids, and `estimates` has a rough log10 score that needs no
    context. Raises ModelError if the model has no Chinese tokens.
    """

    def __init__(self, scorer: Scorer) -> None:
        vocabulary, unit = scorer.vocabulary, scorer.info.text.unit
        own = [
            token
            for token in vocabulary.tokens[FIRST_TOKEN:]
            if "\u3007" <= token[0] <= "\u9fff" or "\U00020000" <= token[0] <= "\U0003ffff"
        ]
        if not own:
            raise ModelError(
                "pinyin needs a model of Chinese, and this one has no Chinese characters."
            )
        self.lexicon = Lexicon.of(dict.fromkeys(own, 10**RARE_WORD) | word_frequencies())
        words = self.lexicon.words.tolist()
        if unit == "char":
            table = np.maximum(scorer.encoder.table, UNK)
            self.tokens = np.where(points := code_points(words), table[points], np.int32(PADDING))
        else:
            self.tokens = vocabulary.ids_of(words)[:, None]
        self.sizes = (self.tokens != PADDING).sum(axis=1)
        unknown = (self.tokens == UNK).sum(axis=1)
        self._unknown_costs = np.where(unknown, _NEVER, 0)
        # What an entry is likely to score, to choose those that are worth asking the model about.
        general = self.lexicon.log10_frequencies
        unigrams = scorer.distribution([])[self.tokens[:, 0]] + self._unknown_costs
        self.estimates = np.where(self.sizes == 1, np.maximum(general, unigrams - 1), general)
        self.estimates = self.estimates + self.lexicon.log10_shares

    def scores(self, scorer: Scorer, contexts: Ids, entries: Integers) -> tuple[Floats, Ids]:
        """Return the score of each entry after the context in its row, and the new contexts.

        The model's probability is interpolated with the word's general frequency, first linearly
        and then log-linearly. WORD_COST and the log10 share of the entry's reading are then added.
        """
        sizes = self.sizes[entries]
        by_model, after = score_extensions(scorer, contexts, self.tokens[entries, : sizes.max()])
        by_model += self._unknown_costs[entries]
        general = self.lexicon.log10_frequencies[entries]
        mixed = np.log10((1 - LEXICON_SHARE) * 10**by_model + LEXICON_SHARE * 10**general)
        combined = (1 - LEXICON_POWER) * mixed + LEXICON_POWER * general + WORD_COST
        return combined + self.lexicon.log10_shares[entries], after


def score_extensions(scorer: Scorer, contexts: Ids, tokens: Ids) -> tuple[Floats, Ids]:
    """Return the log10 probability of each row of tokens after its context, and the new contexts.

    `contexts` is (rows, width), and END pads a short one on the left. `tokens` is (rows, length),
    and PADDING pads a short one on the right.
    """
    width, sizes = contexts.shape[1], (tokens != PADDING).sum(axis=1)
    rows = np.concatenate([contexts, tokens, np.full((len(tokens), 1), END, np.int32)], axis=1)
    stream = rows[rows != PADDING]
    totals = np.cumsum(np.maximum(scorer.score(stream, False), _NEVER))
    lasts = np.cumsum(sizes + width + 1) - 2
    return totals[lasts] - totals[lasts - sizes], stream[lasts[:, None] + np.arange(1 - width, 1)]


def word_scorer_of(scorer: Scorer) -> WordScorer:
    """Return a model's `WordScorer`, which is made on the first call and then kept.

    Raises ModelError if the model is of subwords, adapts to its text, or has no Chinese tokens.
    """
    if scorer.info.text.tokenizer:
        raise ModelError("pinyin needs a model of characters or words. Build one with --unit char.")
    scorer.need_no_memory("pinyin")
    if scorer not in _cached:
        _cached[scorer] = WordScorer(scorer)
    return _cached[scorer]
