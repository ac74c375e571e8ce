"""Give a model's distributions in its tokenizer's own numbering, as a neural model does."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from knflow.errors import ModelError, OptionError
from knflow.query.scorers.base import Scorer
from knflow.runtime.arrays import Floats
from knflow.text.specials import BEGIN, END, FIRST_TOKEN, UNK
from knflow.text.subwords import splitter_of


class TokenizerIds:
    """The correspondence between the ids of a model and those of its tokenizer."""

    def __init__(self, scorer: Scorer) -> None:
        if not (tokenizer := scorer.info.text.tokenizer):
            raise ModelError(
                "this model has no tokenizer, and so no ids. Build one with --unit tokenizer or "
                "--unit sentencepiece, or open another toolkit's file with tokenizer=."
            )
        scorer.need_probabilities("distribution_over_ids")
        self._scorer, self._splitter = scorer, splitter_of(tokenizer)
        self._ours = scorer.vocabulary.ids_of(self._splitter.tokens).astype(np.intp)
        # For an id that the model never predicts, the source of its probability is <unk>.
        self._sources = np.where(self._ours < FIRST_TOKEN, UNK, self._ours)
        self._unseen = int(np.count_nonzero(self._sources == UNK))
        # SentencePiece leaves a character that it lacks as it is, and the model then has that too.
        self._strays = np.setdiff1d(np.arange(FIRST_TOKEN, len(scorer.vocabulary)), self._ours)

    def _checked(self, ids: Any, what: str) -> list[int]:
        try:
            array = np.asarray(ids)
            is_valid = array.ndim == 1 and (array.dtype.kind in "iu" or not array.size)
        except (ValueError, TypeError, RuntimeError):
            is_valid = False
        if not is_valid:
            raise OptionError(f"{what} must be a list of whole numbers, as in [[464, 3797]].")
        if array.size and not 0 <= array.min() <= array.max() < len(self._ours):
            wrong = array.min() if array.min() < 0 else array.max()
            raise OptionError(
                f"the tokenizer has no id {wrong}. It has 0 to {len(self._ours) - 1}."
            )
        return array[0 if self._scorer.adapts else -self._scorer.info.order :].tolist()

    def _history(self, row: Any, eos_id: int | None) -> list[int]:
        boundary = BEGIN if self._scorer.has_boundaries else END
        history = [BEGIN] if self._scorer.has_boundaries else []
        for each in self._checked(row, "each row"):
            if each != eos_id and (token := int(self._ours[each])) not in (BEGIN, END):
                history.append(token)
            elif history[-1:] != [boundary]:
                history.append(boundary)
        return history

    def distributions(self, rows: Iterable[Any], eos_id: int | None) -> Floats:
        """Return what `Model.distribution_over_ids` does."""
        if not isinstance(rows, Iterable):
            raise OptionError("rows must be a list of lists of ids, as in [[464, 3797]].")
        unseen, unknown_id = self._unseen, self._splitter.unknown_id
        is_eos_unseen = False
        if eos_id is not None:
            self._checked([eos_id], "eos_id")
            unseen -= (is_eos_unseen := bool(self._sources[eos_id] == UNK))
        histories = [self._history(row, eos_id) for row in rows]
        found = np.empty((len(histories), len(self._ours)))
        for history, out in zip(histories, found, strict=True):
            ours = self._scorer.probabilities(history)
            end, strays = ours[END] * (eos_id is not None), ours[self._strays].sum()
            ours[END], ours[self._strays], ours[UNK] = 0, 0, ours[UNK] * bool(unseen)
            if not (total := ours.sum() + end + strays * (unknown_id is not None)):
                out[:] = 1 / len(out)  # Without smoothing, only the end may be possible.
                continue
            ours /= total
            ours[UNK] /= unseen or 1
            np.take(ours, self._sources, out=out, mode="wrap")  # The other modes copy.
            if eos_id is not None:
                out[eos_id] = end / total + (0 if is_eos_unseen else out[eos_id])
            if unknown_id is not None:
                out[unknown_id] += strays / total
        return found
