"""Stupid backoff (Brants and others, 2007): relative frequency, or 0.4 of the shorter context's."""

from knflow.estimate.smoothers.base import Smoother


class StupidBackoff(Smoother):
    interpolates = False
    fixed_backoff = 0.4


SMOOTHER = StupidBackoff
