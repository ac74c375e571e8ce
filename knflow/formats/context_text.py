"""Spell whole tables of contexts at once, by the rule of `knflow.text.spelling`."""

import numpy as np

from knflow.formats.printing import MARK, TOKEN, Printed, render
from knflow.runtime.arrays import Ids, Integers
from knflow.text.spelling import Spelling
from knflow.text.vocabulary import Vocabulary


class ContextPrinter:
    """A printer turns tables of contexts from ids into text. Any thread may use it.

    A context is its `pieces`, after `with_spaces`, with the bytes `joint` between them.
    """

    def __init__(self, vocabulary: Vocabulary, unit: str) -> None:
        self.spelling, self.size = Spelling(vocabulary, unit), len(vocabulary)
        self.pieces, self.joint, self.may_need_spaces = vocabulary, b" ", False
        if self.spelling.by_character:  # Each token has a second id, for itself with a space.
            self.pieces = Vocabulary(vocabulary.data + vocabulary.data.replace(b"\n", b" \n"))
            self.joint = b""
            cuts = [(t[:at], t[at]) for t in self.spelling.long_tokens for at in range(1, len(t))]
            self._may_start = np.isin(vocabulary.tokens, [start for start, _ in cuts])
            self._may_go_on = np.isin([t[:1] for t in vocabulary.tokens], [c for _, c in cuts])
            self.may_need_spaces = bool(self._may_start.any() and self._may_go_on.any())

    def may_start_longer_token(self, token: int) -> bool:
        """Return whether a space may follow this character in a context."""
        return self.spelling.by_character and bool(self._may_start[token])

    def with_spaces(self, contexts: Ids) -> Ids:
        """Return the contexts with its second id for each character that a space must follow.

        Only the few rows that might read as a longer token, such as <s>, are checked in Python.
        """
        if not self.may_need_spaces or contexts.shape[1] < 2:
            return contexts
        doubtful = self._may_start.take(contexts[:, :-1]) & self._may_go_on.take(contexts[:, 1:])
        rows, tokens = np.flatnonzero(doubtful.ravel()), self.spelling.vocabulary.tokens
        contexts = contexts.copy() if len(rows) else contexts
        for row in np.unique(rows // doubtful.shape[1]).tolist():
            pieces = self.spelling.pieces([tokens[token] for token in contexts[row].tolist()])
            contexts[row] += [self.size if piece.endswith(" ") else 0 for piece in pieces]
        return contexts

    def printed(self, contexts: Ids) -> Printed:
        """Print a line for each context, with marks at its start and its end."""
        rows, width = contexts.shape
        if not width:
            starts: Integers = np.arange(rows).repeat(2).reshape(rows, 2)
            return Printed(np.full(rows, ord("\n"), np.uint8), starts)
        template = MARK + self.joint.join([TOKEN] * width) + MARK + b"\n"
        return render(template, list(self.with_spaces(contexts).T), self.pieces)
