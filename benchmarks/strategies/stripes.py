"""Stripes: for each context in a line, a record with the counts of its successors."""

from collections import Counter, defaultdict
from collections.abc import Iterator

from mrjob.job import MRJob

Stripe = dict[str, int]


class Stripes(MRJob):
    def mapper(self, _: None, line: str) -> Iterator[tuple[str, Stripe]]:
        text = f"^{''.join(line.split())}$"
        stripes = defaultdict[str, Stripe](dict)
        for at in range(len(text) - 2):
            stripe = stripes[text[at : at + 2]]
            stripe[text[at + 2]] = stripe.get(text[at + 2], 0) + 1
        yield from stripes.items()

    def reducer(self, context: str, stripes: Iterator[Stripe]) -> Iterator[tuple[str, Stripe]]:
        total = Counter[str]()
        for stripe in stripes:
            total.update(stripe)
        yield context, total


if __name__ == "__main__":
    Stripes.run()
