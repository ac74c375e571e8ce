"""Awkward inputs, and ten times as much of each: one long line of pinyin, and unclosed HTML."""

import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import knflow
from benchmarks.measuring import arguments, lines_of, timed, working_in


def cost(work: Callable[[], object], runs: int) -> str:
    """Describe the best time of some work, the most that it allocates, and what it keeps."""
    seconds = min(timed(work) for _ in range(runs))
    tracemalloc.start()
    work()
    kept, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return f"{seconds:.2f} s, {peak / 1e6:.0f} MB, of which {kept / 1e6:.0f} MB are kept"


def main() -> None:
    given = arguments(__doc__)
    syllables = " ".join(lines_of(given.data / "pinyin" / "input.txt")).split() * 10
    model = knflow.train(given.data / "peoples-daily" / "train.txt")

    def decode(count: int) -> None:
        knflow.decode_pinyin(model, "a")  # So that no earlier search is reused.
        knflow.decode_pinyin(model, " ".join(syllables[:count]))

    with working_in(given.scratch):
        decode(100)
        for count in (2400, 24_000):
            print(f"pinyin, {count:,} syllables: {cost(partial(decode, count), given.runs)}")
        for count in (30_000, 300_000):
            Path("page.html").write_bytes(b"<html><p>" + b"<b>word</i> " * count)
            read = cost(lambda: list(knflow.read_lines("page.html")), given.runs)
            print(f"HTML, {count:,} unclosed tags: {read}")


if __name__ == "__main__":
    main()
