"""What the readers of JSON, CSV and Parquet share: finding the text field, and bad records."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from knflow.errors import InputError
from knflow.options import ReadOptions
from knflow.text.account import Account

BAD_RECORDS = "bad records"


@dataclass(frozen=True)
class Records:
    """One file of records, and the user's wishes for it."""

    name: str
    options: ReadOptions
    account: Account

    def find_field(self, names: Sequence[str]) -> int | None:
        """Which of `names` holds the text. Letter case and surrounding spaces do not matter."""
        wanted = self.options.text_field
        if wanted in names:
            return names.index(wanted)
        folded = [name.replace("\ufeff", "").strip().casefold() for name in names]
        for candidate in [wanted.strip().casefold()] if wanted else ["text", "content"]:
            if candidate in folded:
                return folded.index(candidate)
        return None

    def no_field(self, names: Iterable[str], noun: str = "column") -> str:
        wanted = self.options.text_field or "text or content"
        listed = ", ".join(repr(name[:40]) for name in list(names)[:30]) or "none"
        return (
            f"no {noun} is called {wanted}. The {noun}s are: {listed}.\n"
            "Pass --text-field to name one, or --format text to read whole lines"
        )

    def reject(self, line: int, problem: str) -> None:
        """Stop at a bad record, or count it if the user asked to skip such."""
        if self.options.errors == "strict":
            raise InputError(
                f"{self.name}, line {line}: {problem}. --errors skip leaves such records out."
            )
        self.account.drop(BAD_RECORDS)

    def line_of(self, text: Any, line: int) -> bytes | None:
        """A record's text as one line, with carriage returns for its line breaks."""
        if text is None:
            return b""
        if not isinstance(text, str):
            self.reject(line, f"the text is not a string but {type(text).__name__}")
            return None
        try:
            return text.replace("\r\n", "\r").replace("\n", "\r").encode()
        except UnicodeEncodeError:
            self.reject(line, "the text holds half of a surrogate pair")
            return None


def split_lines(chunks: Iterable[bytes]) -> Iterator[bytes]:
    for chunk in chunks:
        yield from chunk.split(b"\n")[:-1]
