"""Record what a corpus held and what was kept of it."""

from collections import Counter
from dataclasses import dataclass, field

from knflow.runtime.machine import format_bytes

MAX_LISTED = 1000
BAD_BYTES, BAD_RECORDS = "lines with bad bytes", "bad records"
_NAMED = 5


@dataclass
class ReadingReport:
    """A reading report counts the files, lines and tokens that were read, and what was dropped.

    `size` is the bytes of decoded text, and `lines` counts the sentences that were kept.
    """

    files: int = 0
    size: int = 0
    encodings: dict[str, int] = field(default_factory=dict)
    formats: dict[str, int] = field(default_factory=dict)
    read: list[list[str]] = field(default_factory=list)  # name, encoding, format; the first ones
    dropped: dict[str, int] = field(default_factory=dict)  # lines or files, by reason
    lines: int = 0
    tokens: int = 0
    symbols: int = 0  # <s>, </s> and <unk> that --unit kenlm left out
    vocabulary: int = 0
    unknown: int = 0  # The tokens that are <unk>, in the text or by a limit on the vocabulary.
    left_out: list[str] = field(default_factory=list)  # The names of the first files dropped.

    def add_file(self, name: str, encoding: str, format: str) -> None:
        """Count a file that was read, with its encoding and its format."""
        self.files += 1
        self.encodings[encoding] = self.encodings.get(encoding, 0) + 1
        self.formats[format] = self.formats.get(format, 0) + 1
        if len(self.read) < MAX_LISTED:
            self.read.append([name, encoding, format])

    def drop(self, reason: str, count: int = 1) -> None:
        """Count lines, records or files as dropped for a reason. A count below 1 is ignored."""
        if count > 0:
            self.dropped[reason] = self.dropped.get(reason, 0) + count

    def leave_out(self, name: str, reason: str) -> None:
        """Count a whole file as dropped for a reason, and note its name."""
        self.drop(reason)
        if len(self.left_out) < MAX_LISTED:
            self.left_out.append(name)

    def add(self, other: "ReadingReport") -> None:
        """Add in the report of another part of the same corpus.

        The parts' vocabularies overlap, so `vocabulary` becomes the larger of the two.
        """
        for name in ("files", "size", "lines", "tokens", "symbols"):
            setattr(self, name, getattr(self, name) + getattr(other, name))
        for name in ("encodings", "formats", "dropped"):
            setattr(self, name, dict(Counter(getattr(self, name)) + Counter(getattr(other, name))))
        self.read = (self.read + other.read)[:MAX_LISTED]
        self.left_out = (self.left_out + other.left_out)[:MAX_LISTED]
        self.vocabulary = max(self.vocabulary, other.vocabulary)

    @property
    def names_left_out(self) -> str:
        """This names the first few files that were left out, for a message."""
        names = ", ".join(self.left_out[:_NAMED])
        return f"{names} and others" if len(self.left_out) > _NAMED else names

    def __str__(self) -> str:
        def listed(counts: dict[str, int]) -> str:
            return ", ".join(f"{name}: {count:,}" for name, count in counts.items())

        files, share = "file" if self.files == 1 else "files", self.unknown / max(self.tokens, 1)
        return (
            f"Read {self.files:,} {files}, {format_bytes(self.size)} of text "
            f"({listed(self.encodings)}; {listed(self.formats)}).\n"
            f"Kept {self.lines:,} lines with {self.tokens:,} tokens, and a vocabulary of "
            f"{self.vocabulary:,}. Dropped {listed(self.dropped) or 'nothing'}."
            + (f" {share:.2%} of the tokens are <unk>." if self.unknown else "")
            + (f"\nLeft out {self.names_left_out}." if self.left_out else "")
        )
