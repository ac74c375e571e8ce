"""Open a model file of any kind. Each kind's code is imported only when it is needed."""

from pathlib import Path

from knflow.errors import ModelError, OptionError, import_extra
from knflow.formats.kinds import kind_of
from knflow.formats.sqlite.database import Database
from knflow.formats.trie import Trie
from knflow.query.scorer import Scorer
from knflow.query.sqlite_scorer import SqliteScorer
from knflow.runtime.parallel import Budget


def open_scorer(path: Path, unit: str | None = None, within: tuple[Path, ...] = ()) -> Scorer:
    """`within` lists the mixtures that are being opened around this model."""
    scorer: Scorer
    match kind_of(path):
        case "sqlite":
            scorer = SqliteScorer(Database(path))
        case "knm":
            from knflow.query.class_scorer import ClassScorer
            from knflow.query.trie_scorer import TrieScorer

            trie = Trie.open(path)
            scorer = ClassScorer(trie) if trie.info.smoothing == "class" else TrieScorer(trie)
        case "arpa":
            from knflow.formats.arpa.reader import read_arpa
            from knflow.formats.knm_fast import trie_of
            from knflow.query.trie_scorer import TrieScorer

            scorer = TrieScorer(trie_of(read_arpa(path, unit, Budget.of())))
        case "recurrent":
            import_extra("safetensors.torch", "neural", "A recurrent model")
            from knflow.query.recurrent import RecurrentScorer

            scorer = RecurrentScorer.open(path)
        case "mixture":
            from knflow.query.mixture_file import read_mixture

            scorer = read_mixture(
                path, lambda part, unit: open_scorer(part, unit, (*within, path)), within
            )
    if unit and unit != scorer.info.text.unit:
        raise OptionError(f"{path} stores its unit, {scorer.info.text.unit}. Leave --unit out.")
    return scorer


def trie_behind(scorer: Scorer, purpose: str) -> Trie:
    """The trie of an n-gram model. Any other kind of model is refused."""
    from knflow.query.trie_scorer import TrieScorer

    scorer = scorer.whole if isinstance(scorer, SqliteScorer) else scorer
    if not isinstance(scorer, TrieScorer):
        raise ModelError(
            f"{purpose} needs an n-gram model, and this is a {scorer.info.smoothing} model. "
            "Name an n-gram model; `knflow mix --merge` makes one of several."
        )
    return scorer.trie


def verify_model(scorer: Scorer) -> None:
    """Read an n-gram model whole and test its checksums. Raises ModelError if it is damaged."""
    if isinstance(scorer, SqliteScorer) and scorer.database.version > 1:
        from knflow.formats.sqlite.checksums import verify

        verify(scorer.database)
    else:
        trie_behind(scorer, "--verify").verify()
