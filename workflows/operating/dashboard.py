"""`knflow dashboard`: Luigi's central scheduler on loopback, with a task history."""

import configparser
import logging
from collections.abc import Callable
from contextlib import suppress
from importlib.resources import files
from pathlib import Path
from typing import Any

import luigi.server
from luigi.db_task_history import DbTaskHistory
from luigi.scheduler import Scheduler
from sqlalchemy.engine import URL
from sqlalchemy.exc import ObjectNotExecutableError
from tornado import httpserver, ioloop, netutil, web

from knflow.errors import KnflowError
from tasks.settings.files import set_luigi_default, set_luigi_setting
from tasks.settings.paths import CONFIG


class _History(DbTaskHistory):
    """Luigi's task history, made to open under any version of SQLAlchemy.

    Luigi's last step in opening it is to upgrade the tables of much older releases, with a call
    that SQLAlchemy 2 refuses. The tables that knflow makes need no upgrade.
    """

    def __init__(self) -> None:
        with suppress(ObjectNotExecutableError):
            super().__init__()


class _Scheduler(Scheduler):
    def dep_graph(self, task_id: str, include_done: bool = True, **more: Any) -> Any:
        """Show a finished task's whole graph, of which "View graph" would hide all but one dot."""
        whole = super().dep_graph(task_id)
        is_done = whole.get(task_id, {}).get("status") == "DONE"
        return whole if is_done else super().dep_graph(task_id, include_done, **more)


class _Page(web.RequestHandler):
    def get(self) -> None:
        page = files("luigi").joinpath("static/visualiser/index.html").read_bytes()
        added = files("workflows").joinpath("operating/dashboard.html").read_bytes()
        self.write(page.replace(b"</body>", added + b"</body>"))


def serve_dashboard(folder: Path, port: int, announce: Callable[[], None]) -> None:
    """Run the central scheduler on 127.0.0.1 until Ctrl-C, with its history kept in `folder`.

    It calls `announce` once it listens on `port`, and raises KnflowError if it cannot. Unlike
    luigid, it keeps no state file, which is a pickle. Builds tell it what it has forgotten.
    """
    try:
        sockets = netutil.bind_sockets(port, "127.0.0.1")
    except OSError as error:
        cause = error.strerror
        raise KnflowError(f"cannot listen on port {port}: {cause}. Pass another --port.") from None
    folder.mkdir(parents=True, exist_ok=True)
    (shipped := configparser.ConfigParser()).read(CONFIG / "luigi.cfg", encoding="utf-8")
    for name, value in shipped["scheduler"].items():
        set_luigi_default("scheduler", name, value)
    address = URL.create("sqlite", database=str(folder.resolve() / "history.db"))
    set_luigi_setting("task_history", "db_connection", str(address))
    logging.basicConfig(level=logging.WARNING)
    scheduler = _Scheduler(task_history_impl=_History(), record_task_history=True)
    app = luigi.server.app(scheduler)
    app.add_handlers(".*", [("/static/visualiser/index.html", _Page)])
    httpserver.HTTPServer(app).add_sockets(sockets)
    ioloop.PeriodicCallback(scheduler.prune, 60_000).start()
    ioloop.IOLoop.current().add_callback(announce)
    with suppress(KeyboardInterrupt):
        ioloop.IOLoop.current().start()
