"""Open a model file of any kind. Each kind's code is imported only when it is needed."""

import logging
import shutil
import tempfile
import weakref
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from knflow.errors import KnflowError, ModelError, OptionError, import_extra
from knflow.formats.kinds import kind_of
from knflow.formats.knm.trie import Trie
from knflow.formats.opening import Splitting, chosen_text, open_ngram_file
from knflow.query.scorers.base import Scorer
from knflow.runtime import system
from knflow.runtime.parallel import Budget
from knflow.text.subwords import SUBWORD_SIGNS

if TYPE_CHECKING:
    from knflow.query.scorers.native import NativeScorer

_MOST_SUBWORDS = 1 << 17  # A larger vocabulary is not read just for a warning.


def _ngram_scorer(path: Path, kind: str, given: Splitting) -> Scorer:
    model: Any = open_ngram_file(path, given)
    if kind == "sqlite":
        from knflow.query.scorers.sqlite import SqliteScorer

        return SqliteScorer(model)
    if kind == "kenlm":
        from knflow.query.scorers.kenlm import KenlmScorer

        return KenlmScorer(model)
    if kind == "arpa":
        from knflow.formats.knm.fast import trie_of

        model = trie_of(model)
    if model.info.smoothing == "class":
        from knflow.query.scorers.classes import ClassScorer

        return ClassScorer(model)
    from knflow.query.scorers.trie import TrieScorer

    return TrieScorer(model)


def open_scorer(
    path: Path, given: Splitting | None = None, within: tuple[Path, ...] = (), copies: bool = False
) -> Scorer:
    """Open a model file of any kind, and return its scorer.

    `given` has the user's unit, tokenizer and normalize. `within` lists the mixtures that are being
    opened around this model, so that one that includes itself is caught. With `copies`, no later
    change to a file can reach the model. Raises ModelError for a missing or damaged file, and
    OptionError if `given` contradicts the file.
    """
    scorer: Scorer
    match kind := kind_of(path):
        case "knm" | "sqlite" | "kenlm" if copies:  # The other kinds are read into memory.
            return _open_copy(path, given)
        case "recurrent":
            import_extra("safetensors.torch", "neural", "A recurrent model")
            from knflow.query.scorers.recurrent import RecurrentScorer

            scorer = RecurrentScorer.open(path)
        case "mixture":
            from knflow.query.mixtures.file import read_mixture

            scorer = read_mixture(
                path, partial(open_scorer, within=(*within, path), copies=copies), within
            )
        case _:
            return _ngram_scorer(path, kind, given or {})
    if chosen_text(path, scorer.info.text, given or {}, is_foreign=False) != scorer.info.text:
        raise OptionError(f"{path} stores its text options. Leave --tokenizer and --normalize out.")
    return scorer


def _open_copy(path: Path, given: Splitting | None) -> Scorer:
    """Open and verify a temporary copy of a file, which lasts as long as its scorer."""
    folder = tempfile.mkdtemp(prefix="knflow-")
    remove = partial(shutil.rmtree, folder, ignore_errors=True)
    try:
        with system.open_to_read(path) as file, Path(folder, path.name).open("wb") as copy:
            shutil.copyfileobj(file, copy, 1 << 20)
        scorer = open_scorer(Path(folder, path.name), given)
        scorer.verify_once()
    except KnflowError as error:
        raise type(error)(str(error).replace(str(Path(folder, path.name)), str(path))) from None
    except OSError as error:
        raise ModelError(
            f"cannot copy {path} to {Path(folder).parent}: {error.strerror}. "
            "Set TMPDIR to a folder with room for it."
        ) from None
    finally:
        remove()  # Where an open file can lose its name, not even a kill leaves the copy behind.
    weakref.finalize(scorer, remove)
    return scorer


def warn_of_subwords(path: Path, scorer: Scorer) -> None:
    """Warn if an imported model would be given whole words, but has subwords."""
    is_of_words = scorer.info.smoothing == "imported" and scorer.info.text.unit in ("word", "kenlm")
    pieces, size = 0, scorer.info.ngrams[0]
    with suppress(ModelError):  # A KenLM file may lack its words.
        if is_of_words and size <= _MOST_SUBWORDS:
            pieces = max(
                scorer.vocabulary.data.count(f"\n{sign}".encode()) for sign in SUBWORD_SIGNS
            )
    if pieces > size / 20:
        logging.getLogger("knflow").warning(
            "%s is a model of subwords. Pass --tokenizer with its tokenizer's file, or "
            "--unit kenlm if the text is split already",
            path,
        )


def refuse_another_model(path: object, scorer: Scorer, fingerprint: str) -> None:
    """Raise ModelError if the model that was opened for a pickle has another fingerprint."""
    if scorer.fingerprint() != fingerprint:
        raise ModelError(
            f"{path} now holds another model than the one that was pickled. Open it anew, or "
            "put the earlier file back."
        )


def trie_behind(scorer: Scorer, purpose: str) -> Trie:
    """Return the trie of an n-gram model. For any other kind, raise ModelError naming `purpose`."""
    if (trie := scorer.as_trie()) is None:
        raise ModelError(
            f"{purpose} needs an n-gram model, and this is a {scorer.info.smoothing} model. "
            "Name an n-gram model; `knflow mix --merge` makes one of several."
        )
    return trie


def verified_trie(scorer: Scorer, purpose: str) -> Trie:
    """Return `trie_behind` for a purpose that reads it whole, once its file has proved sound."""
    scorer.verify()
    return trie_behind(scorer, purpose)


def as_kenlm_sees(scorer: Scorer, purpose: str) -> "NativeScorer":
    """Return a scorer that gives the numbers that KenLM would give for this model's export.

    Raises ModelError, naming `purpose`, if the model is not an n-gram model.
    """
    from knflow.query.scorers.native import NativeScorer
    from knflow.query.scorers.trie import TrieScorer

    if isinstance(scorer, NativeScorer) and not isinstance(scorer, TrieScorer):
        return scorer
    info = (trie := trie_behind(scorer, purpose)).info
    if not (scorer.has_boundaries and info.is_normalised and info.log10_uniform is None):
        from knflow.formats.backoff_view import BackoffView
        from knflow.formats.knm.fast import trie_of

        trie = trie_of(BackoffView(trie).as_parts(Budget.of()))
    return TrieScorer(trie)
