"""Re-rank the n-best lists of a recogniser or translator."""

import json
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from knflow.errors import InputError, OptionError
from knflow.query.model import Model, scorer_of
from knflow.query.texts import scored_chunks
from knflow.runtime.arguments import checked, is_table
from knflow.text.decoding import SKIPPED
from knflow.text.reader import Reader
from knflow.text.strings import as_line, chunks_of


def _problem_with(hypothesis: Any) -> str | None:
    """Return what is wrong with a hypothesis, or None if it is valid."""
    if not isinstance(hypothesis, Mapping) or not {"id", "text", "score"} <= set(hypothesis):
        return "a hypothesis needs the fields id, text and score"
    score = hypothesis["score"]
    if not isinstance(hypothesis["text"], str):
        return "text must be a string"
    score = float(score) if isinstance(score, np.floating | np.integer) else score
    if isinstance(score, bool) or not isinstance(score, int | float) or not abs(score) < 1e300:
        return "score must be a finite number"
    return None


def _plain(value: Any) -> Any:
    """Return an id's part as JSON can spell it. A NumPy number equals the Python one."""
    return value.item() if isinstance(value, np.number) else str(value)


def read_hypotheses(reader: Reader) -> Iterator[dict[str, Any]]:
    """Yield the hypotheses of JSON Lines files, passing over blank lines.

    A bad line raises InputError, unless the reader is set to skip such lines.
    """
    for file, _ in reader.files():
        for number, line in enumerate(file.lines(), 1):
            if line.strip() and line != SKIPPED:
                try:
                    problem = _problem_with(row := json.loads(line))
                except (ValueError, RecursionError) as error:
                    problem = f"not valid JSON ({getattr(error, 'msg', 'too large or too deep')})"
                if problem:
                    file.reject(number, problem)
                else:
                    yield row


@checked
def rescore(
    model: Model,
    hypotheses: Iterable[Mapping[str, Any]],
    *,
    weight: float = 1.0,
    length_bonus: float = 0.0,
) -> list[dict[str, Any]]:
    """Re-rank n-best lists with `model`, and return the hypotheses grouped by id, best first.

    Each of `hypotheses` has an `id`, which the alternatives of one list share, a `text`, and the
    recogniser's `score`, where higher is better. Each result is a copy with three more fields.
    `lm_score` is the text's log10 probability, in which an out-of-vocabulary token gets only a
    share of <unk>. `rank` counts from 1 within the list, by falling `total`:

        total = score + weight * lm_score + length_bonus * (number of tokens, without </s>)

    Raises InputError for a malformed hypothesis, and OptionError unless `weight` and `length_bonus`
    are finite.

    >>> import knflow
    >>> model = knflow.train(["the cat sat", "the cat ran", "the dog sat"], unit="word")
    >>> hypotheses = [
    ...     {"id": 1, "text": "the sat cat", "score": -1.0},
    ...     {"id": 1, "text": "the cat sat", "score": -1.5},
    ... ]
    >>> [(row["text"], round(row["total"], 2)) for row in knflow.rescore(model, hypotheses)]
    [('the cat sat', -2.52), ('the sat cat', -4.74)]
    """
    if not (math.isfinite(weight) and math.isfinite(length_bonus)):
        raise OptionError("--weight and --length-bonus must be finite numbers.")
    if is_table(hypotheses) or not np.iterable(hypotheses):
        raise OptionError('give the hypotheses as a list of dicts, such as df.to_dict("records").')
    rows = list(hypotheses)
    for number, row in enumerate(rows, 1):
        if problem := _problem_with(row):
            raise InputError(f"hypothesis {number}: {problem}.")
    texts = [row["text"] for row in rows]
    # Alternatives are not one document, so a model that adapts starts afresh with each.
    scorer = scorer_of(model)
    passes = [[as_line(text)] for text in texts] if scorer.adapts else [list(chunks_of(texts))]
    scored = [chunk for chunks in passes for chunk in scored_chunks(scorer, chunks, ranking=True)]
    scores = np.concatenate([[], *(chunk.line_scores for chunk in scored)]).tolist()
    lengths = np.concatenate([[], *(chunk.line_words for chunk in scored)]).tolist()
    lists: dict[str, list[dict[str, Any]]] = {}
    for row, score, length in zip(rows, scores, lengths, strict=True):
        total = float(row["score"]) + (weight * score if weight else 0) + length_bonus * length
        lists.setdefault(json.dumps(row["id"], default=_plain), []).append(
            {**row, "lm_score": score, "total": total}
        )
    return [
        {**row, "rank": rank}
        for alternatives in lists.values()
        for rank, row in enumerate(sorted(alternatives, key=lambda row: -row["total"]), 1)
    ]
