"""Kneser-Ney as some textbooks give it: continuation counts for the unigrams only."""

from knflow.estimate.smoothers.absolute import Absolute


class RawKneserNey(Absolute):
    def uses_continuations(self, n: int) -> bool:
        return n == 1 < self.options.order


SMOOTHER = RawKneserNey
