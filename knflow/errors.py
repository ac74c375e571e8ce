"""Errors that a user can act on. Each message names the cause and the way out."""

import importlib
import importlib.util
import sys
from pathlib import Path
from types import ModuleType


class KnflowError(Exception):
    """The base of every error that knflow reports without a traceback."""


class OptionError(KnflowError, ValueError):
    """An option or argument has a value that knflow cannot use."""


class InputError(KnflowError):
    """A text file is missing or cannot be read."""


class ModelError(KnflowError, OSError):
    """A model is missing or damaged, or cannot do what was asked of it."""


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import a module that one of knflow's extras supplies, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = (error.name or module).partition(".")[0]
        raise KnflowError(
            f"{purpose} needs the {package} package.\n"
            f'Install it with: pip install ".[{extra}]" in the knflow checkout '
            f"(or: pip install {package})"
        ) from error


def require_own_package(name: str) -> None:
    """Stop the program with one line if a module of the user's hides `tasks` or `workflows`.

    Python looks beside a script first, and two modules cannot share a name.
    """
    loaded = getattr(sys.modules.get(name), "__file__", None)
    found = loaded or getattr(importlib.util.find_spec(name), "origin", None)
    if (
        found
        and Path(found).resolve() != Path(__file__).resolve().parents[1] / name / "__init__.py"
    ):
        raise SystemExit(
            f"knflow: {found} hides knflow's own package {name!r}. Rename it, or start Python "
            "with -P and without that folder on PYTHONPATH."
        )
