"""The record of an output folder's last build: stages/last-build.json."""

import glob
import json
import os
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Self
from urllib.parse import urlsplit

from knflow.errors import KnflowError
from knflow.runtime import system
from tasks.settings.paths import KEPT_MODEL, KEPT_PIPE, NamedRelatively, short

LAST_BUILD = Path("stages", "last-build.json")


@dataclass(frozen=True)
class LastBuild:
    """What was last asked of a folder, in a form that holds from any working folder."""

    options: dict[str, Any]  # All of them, with absolute paths.
    roots: list[str]  # The stages that were asked for, by name.
    stages: list[str]  # The folders of those stages and of all that they need.
    configured: dict[str, Any] | None = None  # What Luigi's settings said at the time.
    sqlite: bool = True  # False after --no-sqlite.
    # The paths that were given as relative ones, each with the way to it from the output folder.
    relative: dict[str, str] = field(default_factory=dict)
    scheduler: list[str] = field(default_factory=list)  # The flags that name its dashboard.

    @classmethod
    def read(cls, folder: str | Path) -> Self | None:
        """Return an output folder's record, or None if it has none that can be read."""
        try:
            found = json.loads((folder / LAST_BUILD).read_bytes())
            kinds = {"options": dict, "roots": list, "stages": list}
            if not all(isinstance(found[name], kind) for name, kind in kinds.items()):
                return None
        except (OSError, ValueError, LookupError, TypeError):
            return None
        return cls(**{each.name: found[each.name] for each in fields(cls) if each.name in found})

    @classmethod
    def required(cls, folder: str | Path) -> Self:
        """Return an output folder's record, or raise KnflowError if it has none."""
        if not (record := cls.read(folder)):
            raise KnflowError(
                f"nothing has been built in {short(str(folder))}. Run `knflow build CORPUS`, "
                "or name the folder with --output-dir."
            )
        return record

    def relocated(self, name: str, folder: str) -> str:
        """Return where one of the build's files is now, as `folder` may have been moved."""
        root = Path(folder).resolve()
        kept = KEPT_PIPE.search(name) or KEPT_MODEL.search(name)
        if kept and (copy := root / kept[0].replace("\\", "/")).exists():
            return str(copy)
        if name not in self.relative:
            return name
        beside = os.path.normpath(root / self.relative[name])
        is_there = os.path.exists(beside) or next(glob.iglob(beside, recursive=True), None)
        return NamedRelatively(beside if is_there and beside != os.path.normpath(name) else name)

    def rerun_command(self, folder: str | Path) -> str:
        """Return the command that finishes this build in `folder`, and reports to its dashboard."""
        place = [] if str(folder) == "output" else ["--output-dir", str(folder)]
        return system.command_line(["knflow", "rerun", *place, *self.scheduler])


def scheduler_flags(url: str) -> list[str]:
    """Return the flags that make a command use the central scheduler at `url`."""
    address = urlsplit(url)
    if address.scheme == "http" and address.port and not address.path.strip("/"):
        return ["--scheduler-host", str(address.hostname), "--scheduler-port", str(address.port)]
    place = address.netloc.rpartition("@")[2]  # A password is not for the dashboard to show.
    return ["--scheduler-host", f"{address.scheme}://{place}{address.path}"]
