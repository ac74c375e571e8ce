"""Show the n-grams of a model, and the tables between the stages, as pandas DataFrames.

Large tables come as an iterator of pieces. There is always one piece at least, so that even an
empty table has its columns.
"""

from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from knflow.estimate.tables import ContextCounts, Counts, Level
from knflow.estimate.unigrams import Unigrams
from knflow.formats.context_text import ContextPrinter
from knflow.formats.knm.container import Column
from knflow.formats.knm.trie import Trie
from knflow.formats.printing import TOKEN, render
from knflow.formats.sqlite.connections import connect
from knflow.runtime.arrays import Array, Ids, Mask, batches
from knflow.runtime.thresholds import threshold
from knflow.text.corpus import LEAD, TokenBlock
from knflow.text.specials import BEGIN, END
from knflow.text.spelling import Spelling
from knflow.text.vocabulary import Vocabulary

_PIECE_ROWS = threshold(1 << 17, 24)


def first_rows(frames: Iterable[pd.DataFrame], limit: int | None) -> Iterator[pd.DataFrame]:
    """Yield the pieces of a table until they have given `limit` rows. None is no limit."""
    for frame in frames:
        yield frame if limit is None else frame.iloc[:limit]
        if limit is not None and (limit := limit - len(frame)) <= 0:
            return


def _with_starts(counts: Array) -> Array:
    """Return the unigrams' counts with that of <s>, which as a successor is stored as 0."""
    return np.where(np.arange(len(counts)) == BEGIN, counts[END], counts)


class TableFrames:
    """This turns tables of ids into DataFrames. With a `context`, it keeps only its rows."""

    def __init__(self, vocabulary: Vocabulary, unit: str, context: str | None = None) -> None:
        self._printer = ContextPrinter(vocabulary, unit)
        self._tokens = np.array(vocabulary.data.decode(errors="replace").split("\n"), object)
        self._wanted: Ids | None = None
        if context is not None:
            self._wanted = Spelling(vocabulary, unit).ids_of(
                context.encode(errors="surrogateescape")
            )

    def may_match(self, n: int) -> bool:
        """Return whether n-grams of order `n` can have the wanted context."""
        return self._wanted is None or len(self._wanted) == n - 1

    def matches(self, contexts: Ids) -> Mask:
        """Return which rows of `contexts` equal the wanted context. With none wanted, all match."""
        if self._wanted is None or not self.may_match(contexts.shape[1] + 1):
            return np.full(len(contexts), self._wanted is None)
        return np.asarray((contexts == self._wanted).all(axis=1))

    def frame(self, contexts: Ids, tokens: Ids | None, **columns: Any) -> pd.DataFrame:
        """Return a DataFrame with a row for each row of `contexts`.

        Its columns are n, context, token unless `tokens` is None, and then `columns`.
        """
        n, texts = contexts.shape[1] + 1, [""] * len(contexts)
        if contexts.size:
            text = self._printer.printed(contexts).text.tobytes()
            texts = text.decode(errors="replace").split("\n")[:-1]
        named = {"context": pd.Series(texts, dtype=str)}
        if tokens is not None:
            named["token"] = pd.Series(self._tokens[tokens], dtype=str)
        return pd.DataFrame({"n": np.full(len(contexts), n), **named, **columns})

    def of(self, table: Unigrams | Counts | Level | ContextCounts) -> Iterator[pd.DataFrame]:
        """Yield a table of the estimation in pieces, with the columns of model.sqlite's views."""
        if isinstance(table, Unigrams):
            table = replace(table.as_table(), counts=table.counts)
        if isinstance(table, Level) and table.n == 1 and table.counts is not None:
            table = replace(table, counts=_with_starts(table.counts))
        assert table.contexts is not None
        kept = np.flatnonzero(self.matches(table.contexts))
        if isinstance(table, ContextCounts):
            for start in range(0, max(len(kept), 1), _PIECE_ROWS):
                rows = kept[start : start + _PIECE_ROWS]
                total, once, twice, more = table.columns[rows].T
                sums = {"total": total, "distinct_tokens": once + twice + more}
                yield self.frame(
                    table.contexts[rows], None, **sums, n1=once, n2=twice, n3_plus=more
                )
            return
        for start, stop in list(batches(table.sizes[kept], _PIECE_ROWS)) or [(0, 0)]:
            piece = table.take(kept[start:stop])
            columns: dict[str, Array | None] = {"count": piece.counts}
            if isinstance(piece, Level):
                columns["log10_probability"] = piece.log10_probabilities.astype(np.float64)
                columns["log10_backoff"] = piece.spread(piece.log10_backoffs).astype(np.float64)
            yield self.frame(piece.spread(piece.contexts), piece.tokens, **columns)


def sentence_frames(token_blocks: Iterable[TokenBlock]) -> Iterator[pd.DataFrame]:
    """Yield a corpus in pieces, with one row per sentence and a space between its tokens."""
    unfinished = ""  # A sentence may go on in the next token block.
    for token_block in token_blocks:
        words = token_block.vocabulary.data.replace(b"\n</s>\n", b"\n\r\n", 1)
        text = render(TOKEN + b" ", [token_block.ids[LEAD:]], Vocabulary(words)).text.tobytes()
        *sentences, unfinished = (unfinished + text.decode(errors="replace")).split(" \r ")
        yield pd.DataFrame({"sentence": pd.Series(sentences, dtype=str)})


def _order_frames(trie: Trie, n: int, frames: TableFrames) -> Iterator[pd.DataFrame]:
    count = trie.info.ngrams[n - 1]
    for start in range(0, max(count, 1), _PIECE_ROWS):
        stop = min(start + _PIECE_ROWS, count)
        ngrams = trie.ngrams(n, start, stop)
        kept = frames.matches(ngrams[:, :-1])
        if n == 1 and trie.info.text.boundaries == "none":
            kept &= ~np.isin(ngrams[:, 0], (BEGIN, END))
        counts = np.full(stop - start, np.nan)
        if trie.has(n, Column.COUNTS):
            counts = trie.integers(n, Column.COUNTS, start, stop)
            counts = _with_starts(counts) if (n, start) == (1, 0) else counts
        yield frames.frame(
            ngrams[kept, :-1],
            ngrams[kept, -1],
            count=pd.array(counts[kept], "Int64"),
            log10_probability=trie.floats(n, Column.LOG10S, start, stop)[kept].astype(np.float64),
        )


def trie_frames(trie: Trie, context: str | None) -> Iterator[pd.DataFrame]:
    """Yield a model's n-grams in pieces, lowest order first: all, or those of one `context`."""
    frames = TableFrames(trie.vocabulary, trie.info.text.unit, context)
    for n in list(filter(frames.may_match, range(1, trie.info.order + 1))) or [1]:
        yield from _order_frames(trie, n, frames)


def ngram_frame(trie: Trie, orders: Iterable[int]) -> pd.DataFrame:
    """Return a model's n-grams of the given orders."""
    frames = TableFrames(trie.vocabulary, trie.info.text.unit)
    return pd.concat([f for n in orders for f in _order_frames(trie, n, frames)], ignore_index=True)


def view_frames(path: Path, view: str, context: str | None) -> Iterator[pd.DataFrame]:
    """Yield the rows of a database's view in pieces: all, or those of one `context`."""
    where, values = ("", ()) if context is None else (" WHERE context = ?", (context,))
    with closing(connect(path)) as connection:
        connection.text_factory = lambda data: data.decode(errors="replace")
        yield from pd.read_sql(
            f"SELECT * FROM {view}{where}", connection, params=values, chunksize=_PIECE_ROWS >> 3
        )
