"""Kneser and Ney's own form (1995): a seen n-gram takes nothing from the shorter context."""

from knflow.estimate.smoothers.kn import KneserNey


class BackoffKneserNey(KneserNey):
    interpolates = False
    takes = ("discount",)  # Tuning works with the interpolated recursion only.


SMOOTHER = BackoffKneserNey
