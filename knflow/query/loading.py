"""Open a model file of any kind. Each kind's code is imported only when it is needed."""

from pathlib import Path

from knflow.errors import OptionError
from knflow.formats.kinds import kind_of
from knflow.query.scorer import Scorer


def open_scorer(path: Path, unit: str | None = None, within: tuple[Path, ...] = ()) -> Scorer:
    """`within` lists the mixtures that are being opened around this model."""
    scorer: Scorer
    match kind_of(path):
        case "sqlite":
            from knflow.formats.sqlite_reader import Database
            from knflow.query.sqlite_scorer import SqliteScorer

            scorer = SqliteScorer(Database(path))
        case "knm":
            from knflow.formats.trie import Trie
            from knflow.query.trie_scorer import TrieScorer

            scorer = TrieScorer(Trie.open(path))
        case "arpa":
            from knflow.formats.arpa_reader import read_arpa
            from knflow.formats.knm_fast import trie_of
            from knflow.query.trie_scorer import TrieScorer

            scorer = TrieScorer(trie_of(read_arpa(path, unit)))
        case "recurrent":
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
