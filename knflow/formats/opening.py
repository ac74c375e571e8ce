"""Open an n-gram model in any format, with the text options that its user adds."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from knflow.errors import OptionError
from knflow.formats.kinds import kind_of
from knflow.formats.knm.trie import Trie
from knflow.formats.sqlite.database import Database
from knflow.options import SUBWORD_UNITS, TextOptions
from knflow.runtime.parallel import Budget
from knflow.text.subwords import unit_of, with_embedded_tokenizer

if TYPE_CHECKING:
    from knflow.formats.kenlm.reader import KenlmFile
    from knflow.formats.parts import ModelParts

Splitting = Mapping[str, object]  # The text options unit, tokenizer and normalize, where given.


def chosen_text(path: Path, stored: TextOptions, given: Splitting, is_foreign: bool) -> TextOptions:
    """Return a model's text options with the given ones. Raises OptionError if they conflict.

    Another toolkit's file may take any. One of knflow's keeps those that it was built with, but if
    its words were split beforehand, it may take the tokenizer and the normalisation that did so.
    """
    changes = {name: str(value) for name, value in given.items() if value}
    if "tokenizer" in changes:
        changes["unit"] = changes.get("unit") or (
            stored.unit if stored.tokenizer else unit_of(changes["tokenizer"])
        )
    elif changes.get("unit", "tokenizer") not in SUBWORD_UNITS:
        changes["tokenizer"] = None  # type: ignore[assignment]
    text = with_embedded_tokenizer(TextOptions.of(stored.recorded() | changes))
    takes_more = stored in (TextOptions("word"), TextOptions("kenlm"))
    if (
        text == stored
        or is_foreign
        or (takes_more and text.unit in (stored.unit, "prose", "jieba", *SUBWORD_UNITS))
    ):
        return text
    name = next(
        name
        for name in ("unit", "tokenizer", "normalize")
        if getattr(text, name) != getattr(stored, name)
    )
    shown = "" if name == "tokenizer" else f", {getattr(stored, name)}"
    raise OptionError(f"{path} stores its {name}{shown}. Leave --{name} out.")


def open_ngram_file(
    path: Path, given: Splitting, budget: Budget | None = None, scratch: Path | None = None
) -> "Trie | Database | KenlmFile | ModelParts":
    """Open an n-gram model of any format, and apply the `given` text options by `chosen_text`.

    An ARPA file is read whole, and what does not fit in the budget waits in the folder `scratch`.
    The other formats are read on demand. Raises ModelError for a missing or damaged file.
    """
    model: Any
    if (kind := kind_of(path)) == "arpa":
        from knflow.formats.arpa.reader import read_arpa

        parts = read_arpa(path, budget or Budget.of(), scratch)
        text = chosen_text(path, parts.info.text, given, is_foreign=True)
        return replace(parts, info=replace(parts.info, text=text))
    if kind == "kenlm":
        from knflow.formats.kenlm import reader

        model = reader.KenlmFile(path)
    else:
        model = Trie.open(path) if kind == "knm" else Database(path)
    if any(given.values()):
        text = chosen_text(path, model.info.text, given, is_foreign=kind == "kenlm")
        model.info = replace(model.info, text=text)
    return model
