"""Maximum likelihood: relative frequencies. What a seen context never preceded is impossible."""

import numpy as np

from knflow.arrays import Floats
from knflow.estimate.smoothers.base import Parameters, Smoother
from knflow.estimate.tables import ContextCounts


class MaximumLikelihood(Smoother):
    def leftover(self, parameters: Parameters, contexts: ContextCounts) -> Floats:
        return np.zeros(len(contexts))


SMOOTHER = MaximumLikelihood
