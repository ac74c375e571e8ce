"""An environment in which knflow stands in for KenLM."""

import os
import sys
import sysconfig
from pathlib import Path

from support import ROOT, process, required


def with_stand_in(folder, source="stand-in"):
    """The folder of programs of an environment with all of this one's packages but KenLM."""
    required("hatchling")
    process(sys.executable, "-m", "venv", "--without-pip", folder)
    [packages] = folder.glob("lib/*/site-packages")
    for each in Path(sysconfig.get_path("purelib")).iterdir():
        if "kenlm" not in each.name and each.name != "__pycache__":
            (packages / each.name).symlink_to(each)
    process(
        sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder, cwd=ROOT / source
    )
    process(folder / "bin" / "python", "-m", "pip", "install", "--no-index", *folder.glob("*.whl"))
    return folder / "bin"


def on_path(*folders, **more):
    return os.environ | {"PATH": os.pathsep.join(map(str, [*folders, "/usr/bin", "/bin"])), **more}
