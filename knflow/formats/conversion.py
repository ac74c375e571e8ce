"""Read a model in any format, and write it in any other."""

import gzip
import os
from pathlib import Path

import numpy as np

from knflow.errors import ModelError, OptionError
from knflow.estimate.counting import with_sums
from knflow.estimate.listing import Listing, assemble
from knflow.formats.arpa_reader import read_arpa
from knflow.formats.arpa_writer import arpa_text
from knflow.formats.kinds import kind_of, model_file
from knflow.formats.knm import Column
from knflow.formats.knm_fast import trie_of, write_fast
from knflow.formats.knm_small import write_small
from knflow.formats.parts import ModelParts
from knflow.formats.sqlite.database import Database
from knflow.formats.sqlite.levels import read_parts
from knflow.formats.trie import Trie
from knflow.options import LayoutOptions
from knflow.runtime.files import replacing
from knflow.runtime.parallel import Budget


def listing_of(trie: Trie, n: int) -> Listing:
    count = trie.info.ngrams[n - 1]
    counts, ends = (
        trie.integers(n, column).astype(np.int64) if trie.has(n, column) else None
        for column in (Column.COUNTS, Column.ENDS)
    )
    backoffs = (
        trie.floats(n, Column.BACKOFFS) if n < trie.info.order else np.zeros(count, np.float32)
    )
    return Listing(trie.ngrams(n, 0, count), trie.floats(n, Column.LOG10S), backoffs, counts, ends)


def parts_of(trie: Trie) -> ModelParts:
    """The whole of a trie, in memory. A pruned one no longer tells its start and middle counts."""
    trie.verify()
    listings = [listing_of(trie, n) for n in range(1, trie.info.order + 1)]
    levels = assemble(listings, trie.info.log10_unseen_backoff)
    levels = levels if trie.info.pruned or not trie.info.counted else list(map(with_sums, levels))
    return ModelParts.of(trie.info, trie.vocabulary, levels)


def read_ngram_model(path: Path, unit: str | None = None) -> Trie | ModelParts:
    kind = kind_of(path)
    if kind == "arpa":
        return read_arpa(path, unit)
    if kind not in ("knm", "sqlite"):
        raise ModelError(
            f"{path} is a {kind} model, not an n-gram model. "
            "`knflow mix --merge` makes one n-gram model of several."
        )
    model = Trie.open(path) if kind == "knm" else read_parts(Database(path))
    if model.info.smoothing == "class":
        raise ModelError(f"{path} is a class model, which only .knm can hold. Use it as it is.")
    if unit and unit != model.info.text.unit:
        raise OptionError(f"{path} stores its unit, {model.info.text.unit}. Leave --unit out.")
    return model


def write_ngram_model(model: Trie | ModelParts, target: Path, layout: LayoutOptions) -> None:
    """The format follows the suffix. `target` is replaced only by a complete file."""
    name, budget = target.name.lower(), Budget.of()
    small = bool(layout.quantize) or layout.layout == "small"
    if not name.endswith((".knm", ".sqlite", ".arpa", ".arpa.gz")):
        raise OptionError(f"{target}: end the name with .knm, .sqlite, .arpa or .arpa.gz.")
    if small and not name.endswith(".knm"):
        raise OptionError("--quantize and --layout apply only to a .knm file. Leave them out.")
    with replacing(target) as path:
        if name.endswith(".sqlite"):
            from knflow.formats.sqlite.writer import add_index, export_ngrams  # It loads pandas.

            parts = parts_of(model) if isinstance(model, Trie) else model
            path.touch()
            export_ngrams(parts, path, budget)
            add_index(parts, path, budget)
            return
        with path.open("wb") as file:
            if name.endswith(".knm") and not small:
                write_fast(
                    parts_of(model) if isinstance(model, Trie) else model, file, budget, path.parent
                )
                return
            trie = model if isinstance(model, Trie) else trie_of(model)
            trie.verify()
            if small:
                write_small(trie, file, layout.quantize)
            elif name.endswith(".gz"):
                with gzip.GzipFile("", "wb", 3, file, mtime=0) as packed:
                    packed.writelines(arpa_text(trie, budget.workers))
            else:
                file.writelines(arpa_text(trie, budget.workers))


def convert(
    source: str | os.PathLike[str],
    target: str | os.PathLike[str],
    *,
    layout: str = "fast",
    quantize: int | None = None,
    unit: str | None = None,
) -> None:
    """Convert between ARPA, .knm and SQLite. The target's suffix chooses its format."""
    options = LayoutOptions(layout, quantize)
    write_ngram_model(read_ngram_model(model_file(source), unit), Path(target), options)
