"""Keep the served model in step with its files, however they are replaced."""

import logging
import os
import threading
from contextlib import suppress
from pathlib import Path

from knflow.errors import KnflowError
from knflow.formats.kinds import KNM_NAME, SQLITE_NAME, model_file
from knflow.formats.opening import Splitting
from knflow.query.loading import open_scorer, warn_of_subwords
from knflow.query.model import Model, model_of

log = logging.getLogger("knflow")
_Stamps = dict[Path, tuple[int, ...]]


def _stamps(locations: list[Path]) -> _Stamps:
    """Return what shows a change in the files at these locations. Missing ones are left out."""
    found: _Stamps = {}
    for place in locations:
        for path in (place / KNM_NAME, place / SQLITE_NAME) if os.path.isdir(place) else [place]:
            with suppress(OSError):
                status = path.stat()
                found[path] = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
    return found


class CurrentModel:
    """The last whole model that was found at a location.

    It works on copies, since `cp` empties the file that it writes to, and a process that has mapped
    that file is then killed.
    """

    def __init__(self, location: Path, splitting: Splitting) -> None:
        self._splitting, self._lock = splitting, threading.Lock()
        self._watched = [location]  # And then a mixture's models.
        self._seen = _stamps(self._watched)
        self.model = self._open()

    def _open(self) -> Model:
        path = model_file(self._watched[0])
        scorer = open_scorer(path, self._splitting, copies=True)
        if not self._splitting["unit"]:
            warn_of_subwords(path, scorer)
        (model := model_of(scorer, path)).predict()  # So that no request waits for the kernels.
        if (parts := [Path(name) for name, _ in model.components]) != self._watched[1:]:
            self._watched = [self._watched[0], *parts]
            self._seen = _stamps(self._watched)
        return model

    def is_stale(self) -> bool:
        """Return whether a file has changed, and no thread is opening it yet."""
        return not self._lock.locked() and _stamps(self._watched) != self._seen

    def reload(self) -> None:
        """Open the model again if a file has changed. Unless it is whole, the earlier one stays."""
        with self._lock:
            if (stamps := _stamps(self._watched)) != self._seen:
                self._seen = stamps
                try:
                    self.model = self._open()
                    log.info("loaded %s again", self.model.path)
                except (KnflowError, OSError) as error:
                    log.warning("keeping the earlier model: %s", error)
