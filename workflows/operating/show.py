"""`knflow show`: print a stage's table, a piece at a time."""

import csv
from collections.abc import Iterable, Iterator

import pandas as pd
from rich.cells import cell_len

from knflow.estimate.tables import DECIMALS

_DECIMAL = f"%.{DECIMALS}f"


def as_tabs(frames: Iterable[pd.DataFrame]) -> Iterator[str]:
    """Yield tab-separated rows with no heading. No token holds a tab, so nothing is quoted."""
    for frame in frames:
        yield frame.to_csv(
            sep="\t",
            header=False,
            index=False,
            quoting=csv.QUOTE_NONE,
            lineterminator="\n",
            float_format=_DECIMAL if "log10_probability" in frame else None,
        )


def as_json(frames: Iterable[pd.DataFrame]) -> Iterator[str]:
    """Yield one JSON array with an object per row. An infinite number becomes null."""
    before = "["
    for frame in frames:
        if len(frame):
            digits = DECIMALS if "log10_probability" in frame else 15
            rows = frame.to_json(orient="records", force_ascii=False, double_precision=digits)
            yield before + rows[1:-1]
            before = ","
    yield "]\n" if before == "," else "[]\n"


def as_columns(frames: Iterable[pd.DataFrame]) -> Iterator[str]:
    """Yield aligned rows under a heading, for a terminal. A later piece may widen a column."""
    widths: list[int] = []
    for frame in frames:
        if widths and frame.empty:
            continue
        rows = [line.split("\t") for line in next(as_tabs([frame])).split("\n")[:-1]]
        rows = rows if widths else [list(frame.columns), *rows]
        needed = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
        widths = list(map(max, needed, widths or needed))
        numeric = [pd.api.types.is_numeric_dtype(dtype) for dtype in frame.dtypes]
        for row in rows:
            cells = zip(row, widths, numeric, strict=True)
            yield "  ".join(_padded(*cell) for cell in cells).rstrip() + "\n"


def _padded(text: str, width: int, on_the_left: bool) -> str:
    spaces = " " * (width - cell_len(text))
    return spaces + text if on_the_left else text + spaces
