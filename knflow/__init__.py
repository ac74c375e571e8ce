"""n-gram language models: train them, score and predict with them, and put them to work.

The names in `__all__`, and the module `knflow.kenlm`, are the public library.
"""

import importlib
from typing import TYPE_CHECKING, Any

from knflow.errors import InputError, KnflowError, ModelError, OptionError

if TYPE_CHECKING:
    from knflow.formats.conversion import convert
    from knflow.formats.info import ModelInfo
    from knflow.query.evaluation import Evaluation
    from knflow.query.model import Model, Prediction
    from knflow.text.reader import read_lines
    from knflow.training import train

__version__ = "1.0.0"
__all__ = [
    "Evaluation",
    "InputError",
    "KnflowError",
    "Model",
    "ModelError",
    "ModelInfo",
    "OptionError",
    "Prediction",
    "convert",
    "read_lines",
    "train",
]

# Each name is imported on first use: a prediction should not wait for Numba or pandas.
_HOMES = {
    "formats.conversion": ["convert"],
    "formats.info": ["ModelInfo"],
    "query.evaluation": ["Evaluation"],
    "query.model": ["Model", "Prediction"],
    "text.reader": ["read_lines"],
    "training": ["train"],
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"knflow.{module}"), name)
    raise AttributeError(f"module 'knflow' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
