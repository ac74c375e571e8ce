"""`import kenlm`, answered by knflow unless a real KenLM is installed too.

Python prefers a compiled module or a package to this file in the same folder. This looks in the
other folders of its path.
"""

import importlib
import importlib.machinery
import importlib.util
import os
import sys

from knflow_kenlm import is_forced

_here = os.path.dirname(os.path.realpath(__file__))
_elsewhere = [folder for folder in sys.path if os.path.realpath(folder) != _here]
_real = None if is_forced() else importlib.machinery.PathFinder.find_spec("kenlm", _elsewhere)
if _real and isinstance(_real.loader, importlib.machinery.ExtensionFileLoader):
    sys.modules["kenlm"] = importlib.util.module_from_spec(_real)
    _real.loader.exec_module(sys.modules["kenlm"])
else:
    sys.modules["kenlm"] = importlib.import_module("knflow.kenlm")
