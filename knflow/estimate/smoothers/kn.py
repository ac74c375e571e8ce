"""Interpolated Kneser-Ney: absolute discounting, on continuation counts below the top order."""

from knflow.estimate.smoothers.absolute import Absolute


class KneserNey(Absolute):
    def uses_continuations(self, n: int) -> bool:
        return n < self.options.order


SMOOTHER = KneserNey
