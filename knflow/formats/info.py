"""What every model file says about itself."""

import math
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any, Self

from knflow.errors import ModelError
from knflow.options import MAX_ORDER, ReadOptions, TextOptions
from knflow.text.subwords import is_embedded


@dataclass(frozen=True)
class ModelInfo:
    """A model's facts. They are stored in its file."""

    ngrams: list[int]  # How many there are of each order.
    text: TextOptions
    smoothing: str = "imported"
    parameters: list[list[float]] = field(default_factory=list)  # Per order: the discounts, say.
    log10_uniform: float | None = (
        None  # Set if unseen tokens get this, and not a shorter context's.
    )
    log10_unseen_backoff: float = 0.0  # The weight of a context never seen. If not 0: mere scores.
    counted: bool = False  # Whether the file has the count of every n-gram.
    pruned: bool = False
    quantized: int | None = None
    identity: str = ""
    options: dict[str, Any] = field(default_factory=dict)
    input: dict[str, Any] = field(default_factory=dict)
    stage_seconds: dict[str, float] = field(default_factory=dict)
    unknown_word: str = "<unk>"  # As the file that it was imported from spells it.
    encoding: str | None = None  # Of that file, unless it is UTF-8.

    @property
    def order(self) -> int:
        return len(self.ngrams)

    @property
    def is_normalised(self) -> bool:
        """Whether the model gives probabilities, and not mere scores."""
        return self.log10_unseen_backoff == 0

    def as_json(self) -> dict[str, Any]:
        return asdict(self) | {"text": self.text.recorded()}

    def shown(self) -> dict[str, Any]:
        """Return the facts for people to read, which is without the bytes of a tokenizer."""
        facts = self.as_json()
        facts["text"] |= {"tokenizer": "kept in the model"} if self.text.tokenizer else {}
        return facts

    @classmethod
    def from_json(cls, values: dict[str, Any]) -> Self:
        """Raises ValueError, TypeError or KeyError if the values are not a model's."""
        known = {each.name: values[each.name] for each in fields(cls) if each.name in values}
        info = cls(**{**known, "text": TextOptions.of(values["text"])})
        counted = all(isinstance(count, int) and count >= 0 for count in info.ngrams)
        numbers = [info.log10_unseen_backoff, info.log10_uniform or 0]
        if not (counted and 1 <= info.order <= MAX_ORDER and all(map(math.isfinite, numbers))):
            raise ValueError("impossible facts")
        if info.unknown_word not in ("<unk>", "<UNK>") or not is_embedded(info.text.tokenizer):
            raise ValueError("impossible facts about its words")
        ReadOptions(encoding=info.encoding)
        return info


def damaged(path: Path | str, how: object) -> ModelError:
    return ModelError(f"{path} is damaged ({how}). Build it or copy it again.")


def check_version(path: Path | str, version: int, supported: int) -> None:
    if version > supported:
        raise ModelError(
            f"{path} has format version {version}, but this knflow reads up to {supported}. "
            "Upgrade knflow."
        )
