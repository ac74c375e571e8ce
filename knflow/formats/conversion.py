"""Read a model in any format, and write it in any other."""

import errno
import gzip
import os
from pathlib import Path

from knflow.errors import ModelError, OptionError
from knflow.formats.arpa.reader import read_arpa
from knflow.formats.arpa.writer import arpa_text
from knflow.formats.kinds import kind_of, model_file
from knflow.formats.knm_fast import trie_of, write_fast
from knflow.formats.knm_small import write_small
from knflow.formats.parts import ModelParts
from knflow.formats.sqlite.checksums import verify
from knflow.formats.sqlite.database import Database
from knflow.formats.sqlite.levels import read_parts
from knflow.formats.trie import Trie
from knflow.formats.trie_parts import parts_of
from knflow.options import LayoutOptions, RunOptions
from knflow.runtime.files import replacing, writing_back
from knflow.runtime.parallel import Budget


def read_ngram_model(
    path: Path, unit: str | None, budget: Budget, scratch: Path
) -> Trie | ModelParts:
    kind = kind_of(path)
    if kind == "arpa":
        return read_arpa(path, unit, budget, scratch)
    if kind not in ("knm", "sqlite"):
        raise ModelError(
            f"{path} is a {kind} model, not an n-gram model. "
            "`knflow mix --merge` makes one n-gram model of several."
        )
    model = Trie.open(path) if kind == "knm" else Database(path)
    if model.info.smoothing == "class":
        raise ModelError(f"{path} is a class model, which only .knm can hold. Use it as it is.")
    if unit and unit != model.info.text.unit:
        raise OptionError(f"{path} stores its unit, {model.info.text.unit}. Leave --unit out.")
    if isinstance(model, Trie):
        return model
    if model.version > 1:
        verify(model)
    return read_parts(model, budget, scratch)


def _check_target(target: Path, layout: LayoutOptions) -> None:
    name = target.name.lower()
    if not name.endswith((".knm", ".sqlite", ".arpa", ".arpa.gz")):
        raise OptionError(f"{target}: end the name with .knm, .sqlite, .arpa or .arpa.gz.")
    if layout != LayoutOptions() and not name.endswith(".knm"):
        raise OptionError("--quantize and --layout apply only to a .knm file. Leave them out.")
    if not target.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(target))


def write_ngram_model(
    model: Trie | ModelParts, target: Path, layout: LayoutOptions, budget: Budget
) -> None:
    """The format follows the suffix. `target` is replaced only by a complete file."""
    _check_target(target, layout)
    name, scratch = target.name.lower(), target.parent

    def as_parts() -> ModelParts:
        return parts_of(model, budget, scratch) if isinstance(model, Trie) else model

    def as_trie() -> Trie:
        if isinstance(model, ModelParts):
            return trie_of(model, budget, scratch)
        model.verify()
        return model

    with replacing(target) as path, path.open("wb") as file, writing_back(path):
        if name.endswith(".sqlite"):
            from knflow.formats.sqlite.writer import add_index, export_ngrams  # It loads pandas.

            export_ngrams(parts := as_parts(), path, budget)
            add_index(parts, path, budget)
        elif name.endswith(".knm") and layout == LayoutOptions():
            write_fast(as_parts(), file, budget, scratch)
        elif name.endswith(".knm"):
            write_small(as_trie(), file, layout.quantize)
        elif name.endswith(".gz"):
            with gzip.GzipFile("", "wb", 3, file, mtime=0) as packed:
                packed.writelines(arpa_text(as_trie(), budget.workers))
        else:
            file.writelines(arpa_text(as_trie(), budget.workers))


def convert(
    source: str | os.PathLike[str],
    target: str | os.PathLike[str],
    *,
    layout: str = "fast",
    quantize: int | None = None,
    unit: str | None = None,
    memory: int | str | None = None,
    workers: int | None = None,
) -> None:
    """Convert between ARPA, .knm and SQLite. The target's suffix chooses its format.

    What does not fit in `memory` waits in nameless files beside the target.
    """
    options, path = LayoutOptions(layout, quantize), Path(target)
    limits = RunOptions.of({"memory": memory, "workers": workers})
    budget = Budget.of(limits.memory, limits.workers)
    _check_target(path, options)
    model = read_ngram_model(model_file(source), unit, budget, path.parent)
    write_ngram_model(model, path, options, budget)
