"""Read predictions from model.sqlite. This module loads no kernels, so it starts quickly."""

import json
from collections.abc import Sequence
from functools import lru_cache
from math import inf
from operator import itemgetter

from knflow.estimate.tables import FEW_SUCCESSORS
from knflow.formats.sqlite.database import Database
from knflow.formats.sqlite.prediction_views import lowest_ids
from knflow.formats.sqlite.schema import FLOAT32_SPLITTER, LOG10_SCALE, RANKING_SCALE
from knflow.runtime.thresholds import threshold
from knflow.text.specials import FIRST_TOKEN

Ranked = list[tuple[float, int]]  # From the best down: minus the log10 probability, and the token.
# A back-off weight, tokens, their scaled logarithms, and whether those are a stored ranking. Flat
# tuples of numbers are quick to parse, and the garbage collector does not follow them.
_Row = tuple[float, tuple[int, ...], tuple[int, ...], bool]
_CACHED = threshold(1 << 14, 2)
_SHORT_ROW = len("[0,0],") * FEW_SUCCESSORS  # A row this short has no stored ranking to look for.
_NEVER_PREDICTED = tuple(range(FIRST_TOKEN))
_decode = json.JSONDecoder().raw_decode


def _cost(scaled: float) -> float:
    """Return minus the exact float32 that a stored, scaled logarithm stands for.

    Veltkamp's splitting (Dekker, 1971) rounds the double to its first 24 bits.
    """
    value = scaled / -LOG10_SCALE
    spread = value * FLOAT32_SPLITTER
    return value if value == inf else spread - (spread - value)


class Index:
    """An index finds a context's best next tokens, as the views in `prediction_views` do.

    With `by_count` it ranks as `fast_predictions` does, and otherwise as `predictions`. Short
    contexts are the suffixes of many long ones, so their rows are cached.
    """

    def __init__(self, database: Database, by_count: bool) -> None:
        self._database, self._by_count = database, by_count
        self._uniform, self._longest = database.info.log10_uniform, database.info.order - 1
        self._lowest = tuple(lowest_ids(database.info))
        self._sql = f"""
            SELECT backoff, coalesce(
              CASE WHEN n = 1 OR length(successors) > {_SHORT_ROW} THEN ' ' || (
                SELECT {"fast" if by_count else "precise"} FROM rankings WHERE context = c.context)
              END, successors)
            FROM contexts AS c WHERE context = CAST(? AS TEXT) AND part = 0"""
        self._suffix_row = lru_cache(_CACHED)(self._row)

    def _row(self, context: tuple[int, ...]) -> _Row | None:
        """Return a context's stored ranking, or else its successors, or None if it is unseen."""
        if not (rows := self._database.query(self._sql, self._database.spelling.text_of(context))):
            return None
        backoff, text = rows[0]
        is_ranking = text[0] == " "  # That is how the query marks one.
        numbers = tuple(_decode(text.replace("],[", ","), text.rfind("[", 0, 3))[0])
        width = text.count(",", 0, text.find("]")) + 1
        tokens, values = numbers[::width], numbers[1::width]
        if self._by_count and not is_ranking and len(tokens) > 1:
            order = sorted(range(len(tokens)), key=numbers[2::width].__getitem__, reverse=True)
            tokens, values = itemgetter(*order)(tokens), itemgetter(*order)(values)
        return -inf if backoff is None else backoff, tokens, values, is_ranking

    def ranking(self, context: Sequence[int], k: int) -> Ranked | None:
        """Return the best `k` tokens, for k up to ten, or None if the context was never seen.

        Each is a pair of minus its log10 probability and its id. Raises ValueError if a damaged
        file has no ranking for any suffix of the context.
        """
        context = tuple(context)
        row = self._suffix_row(context) if len(context) < self._longest else self._row(context)
        if row is None:
            return None
        ranked: Ranked = []
        taken, weight, is_flat = _NEVER_PREDICTED, 0.0, False
        backoff, tokens, values, is_ranking = row
        while not is_ranking:
            for at, token in enumerate(tokens):
                if token not in taken:
                    ranked.append((weight if is_flat else weight + _cost(values[at]), token))
            taken += tokens
            if not is_flat:
                weight += _cost(backoff) - (self._uniform or 0)
                is_flat = self._uniform is not None or weight == inf
            if is_flat and not self._by_count:  # All the other tokens are tied.
                tokens = self._lowest
                break
            if not context or (row := self._suffix_row(context := context[1:])) is None:
                raise ValueError("a context has no suffix with a ranking")
            backoff, tokens, values, is_ranking = row
        enough = len(ranked) + k
        for at, token in enumerate(tokens):
            if token not in taken:
                ranked.append((weight if is_flat else weight - values[at] / RANKING_SCALE, token))
                if len(ranked) == enough:
                    break
        return (ranked if self._by_count else sorted(ranked))[:k]
