"""Pairs: a record for every occurrence of a trigram. ^ and $ are the sentence's boundaries."""

from collections.abc import Iterator

from mrjob.job import MRJob


class Pairs(MRJob):
    def mapper(self, _: None, line: str) -> Iterator[tuple[str, int]]:
        text = f"^{''.join(line.split())}$"
        for at in range(len(text) - 2):
            yield text[at : at + 3], 1

    def reducer(self, trigram: str, counts: Iterator[int]) -> Iterator[tuple[str, int]]:
        yield trigram, sum(counts)


if __name__ == "__main__":
    Pairs.run()
