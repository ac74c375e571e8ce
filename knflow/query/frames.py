"""A trie's n-grams as a pandas table."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from knflow.formats.knm import Column
from knflow.formats.printing import TOKEN, render
from knflow.formats.trie import Trie
from knflow.text.vocabulary import BEGIN, END


def _order(trie: Trie, n: int) -> pd.DataFrame:
    count, vocabulary = trie.info.ngrams[n - 1], trie.vocabulary
    ngrams, contexts = trie.ngrams(n, 0, count), [""] * count
    if n > 1:
        template = (b"" if trie.info.text.unit == "char" else b" ").join([TOKEN] * (n - 1)) + b"\n"
        text = render(template, list(ngrams.T[:-1]), vocabulary).text.tobytes()
        contexts = text.decode(errors="replace").split("\n")[:-1]
    counts = (
        trie.integers(n, Column.COUNTS) if trie.has(n, Column.COUNTS) else np.full(count, np.nan)
    )
    tokens = np.array(vocabulary.data.decode(errors="replace").split("\n"), object)
    frame = pd.DataFrame(
        {
            "n": n,
            "context": contexts,
            "token": tokens[ngrams[:, -1]],
            "count": pd.array(counts, "Int64"),
            "log10_probability": trie.floats(n, Column.LOG10S).astype(np.float64),
        }
    )
    return frame.drop([BEGIN, END]) if n == 1 and trie.info.text.boundaries == "none" else frame


def ngram_frame(trie: Trie, orders: Iterable[int]) -> pd.DataFrame:
    trie.verify()
    return pd.concat([_order(trie, n) for n in orders], ignore_index=True)
