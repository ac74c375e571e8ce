"""A context as text. No two contexts of a model are spelled alike.

Words are joined by spaces, and characters by nothing. A character model also has a few longer
tokens, such as <s>. Where characters would read as one of those, a space follows the first: the
three tokens of the literal text <s> are spelled "< s>".
"""

import re
from collections.abc import Sequence
from functools import cached_property

from knflow.runtime.arrays import Ids, as_bytes
from knflow.text.specials import OOV
from knflow.text.vocabulary import Vocabulary


class Spelling:
    """A spelling joins a context's tokens into its text, and splits that text again."""

    def __init__(self, vocabulary: Vocabulary, unit: str) -> None:
        self.vocabulary, self.by_character = vocabulary, unit == "char"

    @cached_property
    def long_tokens(self) -> list[str]:
        """These are a character model's tokens of several characters, the longest first."""
        tokens = self.vocabulary.tokens if self.by_character else []
        return sorted((token for token in tokens if len(token) > 1), key=len, reverse=True)

    @cached_property
    def _long_token(self) -> re.Pattern[str]:
        return re.compile("|".join(map(re.escape, self.long_tokens)))

    def pieces(self, tokens: Sequence[str]) -> list[str]:
        """Return each token of a context, with the space that follows it if one does."""
        if not self.by_character:
            return [f"{token} " for token in tokens[:-1]] + list(tokens[-1:])
        pieces, rest = [], ""
        for token in reversed(tokens):
            found = self._long_token.match(token + rest)
            pieces.append(f"{token} " if found and found.end() > len(token) else token)
            rest = pieces[-1] + rest
        return pieces[::-1]

    def spell(self, tokens: Sequence[str]) -> str:
        """Return the text of a context."""
        if not self.by_character:
            return " ".join(tokens)
        text = "".join(tokens)
        return "".join(self.pieces(tokens)) if self._long_token.search(text) else text

    def text_of(self, context: Sequence[int]) -> bytes:
        """Return the text of a context that is given as ids, as the bytes that a database holds."""
        return self.spell([*map(self.vocabulary.token, context)]).encode(errors="surrogateescape")

    def ids_of(self, text: bytes) -> Ids:
        """Return the tokens of a context, or of several with line feeds between them, as ids."""
        if not self.by_character:
            return self.vocabulary.ids_between(as_bytes(text), b" \t\n")
        pattern = f"{self._long_token.pattern}|[^ \n]"
        tokens = re.findall(pattern, text.decode(errors="surrogateescape"))
        return self.vocabulary.ids_of(tokens, OOV)
