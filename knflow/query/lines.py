"""Score the lines that a reader gives."""

from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np

from knflow.arrays import Floats
from knflow.query.model import Model
from knflow.text.decoding import SKIPPED


def line_scores(model: Model, chunks: Iterable[bytes], bos: bool, eos: bool) -> Iterator[Floats]:
    """Per chunk, a score for each line. A line that the reader skipped gets NaN."""
    skipped: deque[list[int]] = deque()

    def noted(chunk: bytes) -> bytes:
        lines = chunk.split(b"\n") if SKIPPED in chunk else []
        skipped.append([number for number, line in enumerate(lines) if line == SKIPPED])
        return chunk

    for chunk in model._scored(map(noted, chunks), bos=bos, eos=eos):
        scores = chunk.line_scores
        scores[skipped.popleft()] = np.nan
        yield scores
