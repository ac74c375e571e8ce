"""Simple Good-Turing discounts each count r to r*, and backs off for what is unseen.

The source is Gale and Sampson (1995), Good-Turing Frequency Estimation Without Tears. Chen and
Goodman (1998, section 2.2) derive Turing's estimate.
"""

import math

import numpy as np

from knflow.estimate.smoothers.base import Parameters, Smoother
from knflow.estimate.tables import CountsOfCounts
from knflow.runtime.arrays import Floats, Integers


def _slope(counts_of_counts: CountsOfCounts) -> float:
    """Return the slope b of the least-squares line of log Z_r against log r.

    Z_r = 2 t_r / (above - below) spreads t_r over the gap between the nearest counts that occur on
    either side of r (Gale and Sampson, 1995).
    """
    r = counts_of_counts.counts.astype(np.float64)
    if len(r) < 2:
        return -2.0  # Zipf's law, for want of data.
    below, above = np.append(0, r[:-1]), np.append(r[1:], 2 * r[-1] - r[-2])
    return float(
        np.polyfit(np.log(r), np.log(2 * counts_of_counts.frequencies / (above - below)), 1)[0]
    )


class SimpleGoodTuring(Smoother):
    """An n-gram seen r times keeps r* / c(h •), where r* is, but for a common factor,

        (r + 1) t_{r+1} / t_r      for small r: Turing's estimate
        r (1 + 1 / r)^(b + 1)      for the rest: the same, with t_r from a line of slope b

    The line takes over at the first r where the two are within 1.96 standard deviations, or where
    t_r or t_{r+1} is 0. Gale and Sampson (1995) give the variance of Turing's estimate as

        (r + 1)² (t_{r+1} / t_r²) (1 + t_{r+1} / t_r)

    The factor leaves t₁ / N of the order's N occurrences to the unseen, but no r* may exceed its r.
    The parameters are b, the factor, and Turing's estimates from r = 1.
    """

    interpolates = False

    def fit(self, n: int, counts_of_counts: CountsOfCounts) -> Parameters:
        t, slope, turing = counts_of_counts, _slope(counts_of_counts), list[float]()
        while t[r := len(turing) + 1] and t[r + 1]:
            estimate = (r + 1) * t[r + 1] / t[r]
            deviation = (r + 1) / t[r] * math.sqrt(t[r + 1] * (1 + t[r + 1] / t[r]))
            if abs(estimate - r * (1 + 1 / r) ** (slope + 1)) <= 1.96 * deviation:
                break  # From here on, the fitted line is as good as the counts.
            turing.append(estimate)
        total = float(t.counts @ t.frequencies)
        seen = float(self._adjusted([slope, 1, *turing], t.counts) @ t.frequencies)
        return [slope, (total - t[1]) / seen if total > t[1] else 1.0, *turing]

    @staticmethod
    def _adjusted(parameters: Parameters, counts: Integers) -> Floats:
        """Return r* for each count r, scaled by the common factor."""
        slope, factor, *turing = parameters
        smoothed = counts * (1 + 1 / np.maximum(counts, 1)) ** (slope + 1)
        by_turing = np.array([0, *turing]).take(counts, mode="clip")
        return factor * np.where(counts <= len(turing), by_turing, smoothed)

    def discounted(self, parameters: Parameters, counts: Integers) -> Floats:
        # A count may not grow, or its context could keep more than it has.
        return np.minimum(self._adjusted(parameters, counts), counts)


SMOOTHER = SimpleGoodTuring
