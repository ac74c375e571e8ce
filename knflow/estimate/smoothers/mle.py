"""Maximum likelihood: relative frequencies. What a seen context never preceded is impossible."""

import numpy as np

from knflow.estimate.smoothers.base import Parameters, Smoother
from knflow.estimate.tables import ContextCounts
from knflow.runtime.arrays import Floats


class MaximumLikelihood(Smoother):
    def leftover(self, parameters: Parameters, contexts: ContextCounts) -> Floats:
        return np.zeros(len(contexts))


SMOOTHER = MaximumLikelihood
