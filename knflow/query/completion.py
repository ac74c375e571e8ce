"""Complete the word that a text ends in, as a keyboard does."""

import re
from dataclasses import replace

from knflow.options import TextOptions
from knflow.query.scorers.base import Best, Scorer
from knflow.query.texts import history_of
from knflow.text import prose
from knflow.text.cleaning import SPACED_UNITS, continued, rewrite, split_tokens

_OTHER_APOSTROPHE = str.maketrans("'’", "’'")


def unfinished_word(text: str, options: TextOptions) -> str:
    """Return the end of a text that may be the start of a word. Characters are always finished."""
    if options.unit == "prose":
        return prose.unfinished_word(text)
    run = re.split(r"\s", text[-1000:])[-1]
    if options.unit == "jieba":
        return "".join(split_tokens(run, TextOptions("jieba"))[-1:])
    return run if options.unit in SPACED_UNITS else ""


def best_completions(scorer: Scorer, text: str, k: int, by_count: bool, bos: bool) -> Best:
    """Return the `k` best tokens that start with the text's unfinished word.

    If none does, the other kind of apostrophe is tried, as phones type ’ where corpora have '. If
    no word is unfinished, return the best next tokens. `by_count` is as in `Scorer.best`.
    """
    options = scorer.info.text
    begun = unfinished_word(text, options)
    history = history_of(scorer, text.removesuffix(begun), bos)
    if not begun:
        return scorer.best(history, k, by_count)
    prefix = rewrite(begun, replace(options, unit="word", split_sentences=False))
    for spelling in dict.fromkeys([prefix, prefix.translate(_OTHER_APOSTROPHE)]):
        best = scorer.best_with_prefix(
            history, spelling.encode(errors="surrogatepass"), k, by_count
        )
        if best:
            break
    return best


def with_completion(text: str, token: str, options: TextOptions) -> str:
    """Return the text with `token` in place of its unfinished word, and a space if one is due."""
    text = continued(text.removesuffix(unfinished_word(text, options)), [token], options)
    is_spaced = prose.wants_space_after(text) if options.unit == "prose" else True
    return f"{text} " if is_spaced and options.unit in SPACED_UNITS else text
