"""Laplace's rule: add-k with k = 1."""

from knflow.estimate.smoothers.add_k import AddK
from knflow.estimate.smoothers.base import Parameters
from knflow.estimate.tables import Spectrum


class Laplace(AddK):
    takes = ()

    def fit(self, n: int, spectrum: Spectrum) -> Parameters:
        return [1.0]


SMOOTHER = Laplace
