"""How a reader refuses a file while it knows of options that might read it."""

from collections.abc import Mapping, Sequence

from knflow.errors import InputError

Way = Mapping[str, str]  # Values for some reading options, such as {"text_field": "body"}.
_QUOTED_CHARACTERS = 80


class Refusal(InputError):
    """An error with `ways` out that have not been tried yet. `advice.advising` tries them.

    A way may skip one bad record, or up to the share `bearable` of the records.
    """

    def __init__(self, problem: str, ways: Sequence[Way] = (), bearable: float = 1 / 3) -> None:
        super().__init__(problem)
        self.ways, self.bearable = ways, bearable


def printable(text: str) -> str:
    """Return text with its control codes escaped, so that a corpus cannot command the terminal."""
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)


def quotation(text: str) -> str:
    """Return the start of a text in quotation marks, for a message."""
    text = " ".join(text[: 50 * _QUOTED_CHARACTERS].split())
    return f'"{printable(text[:_QUOTED_CHARACTERS])}{"…" * (len(text) > _QUOTED_CHARACTERS)}"'
