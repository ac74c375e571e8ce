"""Witten-Bell (1991): a context passes on one count for each distinct successor."""

from knflow.estimate.smoothers.base import Parameters, Smoother
from knflow.estimate.tables import ContextCounts
from knflow.runtime.arrays import Floats


class WittenBell(Smoother):
    def scale(self, parameters: Parameters, contexts: ContextCounts) -> Floats:
        return 1 / (contexts.totals + contexts.distinct)

    def leftover(self, parameters: Parameters, contexts: ContextCounts) -> Floats:
        return contexts.distinct / (contexts.totals + contexts.distinct)


SMOOTHER = WittenBell
