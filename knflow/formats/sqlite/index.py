"""Read predictions from model.sqlite. This module loads no kernels, so it starts quickly."""

import json
from array import array
from collections.abc import Sequence
from functools import lru_cache
from math import inf

from knflow.formats.sqlite.database import Database
from knflow.formats.sqlite.prediction_views import lowest_ids
from knflow.formats.sqlite.schema import LOG10_SCALE, RANKING_SCALE
from knflow.text.specials import FIRST_TOKEN

Ranked = list[tuple[float, int]]  # From the best down: minus the log10 probability, and the token.
_CACHED = 1 << 14
_decode = json.JSONDecoder().raw_decode


class Index:
    """The best tokens of each context, as the views in `prediction_views` work them out.

    Short contexts end many long ones, so the latest rankings are kept.
    """

    def __init__(self, database: Database, by_count: bool) -> None:
        self._database, self._by_count = database, by_count
        self._uniform, self._lowest = database.info.log10_uniform, lowest_ids(database.info)
        ranking = (
            f"SELECT {'fast' if by_count else 'precise'} FROM rankings WHERE context = c.context"
        )
        self._sql = (
            f"SELECT backoff, successors, ({ranking}) FROM contexts AS c "
            "WHERE context = CAST(? AS TEXT) AND part = 0"
        )
        self._of_suffix = lru_cache(_CACHED)(self._ranking)

    def ranking(self, context: Sequence[int]) -> Ranked | None:
        """Return a ranking whose first ten tokens are exact, or None if the context is unseen."""
        is_suffix = len(context) + 1 < self._database.info.order
        return self._of_suffix(tuple(context)) if is_suffix else self._ranking(tuple(context))

    def _ranking(self, context: tuple[int, ...]) -> Ranked | None:
        if not (rows := self._database.query(self._sql, self._database.context_key(context))):
            return None
        backoff, successors, stored = rows[0]
        if stored is not None:
            return [(-value / RANKING_SCALE, token) for token, value in _decode(stored)[0]]
        if not context:
            raise ValueError("the empty context has no ranking")
        entries = _decode(successors)[0]
        if self._by_count:
            entries.sort(key=lambda entry: -entry[2])
        own = [entry[0] for entry in entries]
        scaled = [entry[1] for entry in entries] + [-inf if backoff is None else backoff]
        *costs, weight = array("f", [-value / LOG10_SCALE for value in scaled])
        if not self._by_count and (self._uniform is not None or weight == inf):
            others: Ranked | None = [(0, token) for token in self._lowest]
        elif (others := self._of_suffix(context[1:])) is None:
            raise ValueError("a context has no suffix")
        assert others is not None
        if self._uniform is not None:
            others = [(-self._uniform, token) for _, token in others]
        ranked = [pair for pair in zip(costs, own, strict=True) if pair[1] >= FIRST_TOKEN]
        ranked += [(cost + weight, token) for cost, token in others if token not in own]
        if not self._by_count:
            ranked.sort()
        return ranked
