"""Estimate a class model, P(w | h) = P(class of w | classes of h) P(w | its class)."""

from collections.abc import Iterable
from dataclasses import asdict, replace
from typing import IO

import numpy as np

from knflow.estimate.tables import stored_log10
from knflow.estimate.unigrams import Unigrams
from knflow.formats.knm.container import Column, KnmWriter
from knflow.formats.knm.fast import trie_of
from knflow.options import TextOptions
from knflow.runtime.arrays import Ids, as_bytes
from knflow.text.specials import FIRST_TOKEN
from knflow.text.vocabulary import Vocabulary
from knflow.training import TrainOptions, estimate


def write_class_model(
    file: IO[bytes],
    streams: Iterable[Ids],
    unigrams: Unigrams,
    class_of: Ids,
    order: int,
    text: TextOptions,
    identity: str = "",
) -> None:
    """A .knm file: a modified Kneser-Ney model of the classes, and each token's class and share."""
    counts = np.bincount(class_of, unigrams.counts).astype(np.int64)
    names = Vocabulary.of(b"class-%04d" % number for number in range(len(counts) - FIRST_TOKEN))
    options = TrainOptions(**asdict(text), order=order)
    trie = trie_of(
        estimate(map(class_of.take, streams), Unigrams(as_bytes(names.data), counts), options)
    )
    weights = np.maximum(unigrams.counts, 0.5)  # A listed token may be unseen.
    writer = KnmWriter(file)
    for key in trie.columns:
        writer.add(*key, trie.integers(*key))
    writer.add(1, Column.MEMBERS, unigrams.words)
    writer.add(1, Column.MEMBER_CLASSES, class_of)
    writer.add(
        1, Column.MEMBER_LOG10S, stored_log10(weights / np.bincount(class_of, weights)[class_of])
    )
    writer.finish(replace(trie.info, smoothing="class", identity=identity))
