"""The smoothers: one module each, named as in `knflow.options.SMOOTHERS`."""

import importlib

from knflow.estimate.smoothers.base import Parameters, Smoother
from knflow.options import ModelOptions

__all__ = ["Parameters", "Smoother", "smoother_class"]


def smoother_class(options: ModelOptions) -> type[Smoother]:
    module = importlib.import_module(f"{__name__}.{options.smoothing.replace('-', '_')}")
    found: type[Smoother] = module.SMOOTHER
    return found
