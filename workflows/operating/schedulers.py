"""Find a scheduler: the central one if it answers, and otherwise a local one."""

import logging
import socket
from collections.abc import Callable
from functools import partial
from typing import Any
from urllib.parse import urlencode, urlsplit

import luigi.interface
from luigi.rpc import RemoteScheduler, RPCError
from luigi.scheduler import Scheduler

from knflow.errors import OptionError

log = logging.getLogger("knflow")


def _local_scheduler() -> Any:
    return Scheduler(prune_on_get_work=True, record_task_history=False)


def _answers(url: str) -> bool:
    address = urlsplit(url)
    try:
        if address.scheme in ("http", "https"):
            port = address.port or (443 if address.scheme == "https" else 80)
            socket.create_connection((address.hostname, port), timeout=2).close()
    except OSError:
        hint = "knflow dashboard" + f" --port {port}" * (port != 8082)
        log.info("no scheduler at %s; using a local one (`%s` starts one)", url, hint)
        return False
    except ValueError:
        raise OptionError(f"{url} is no address. Check --scheduler-host and its port.") from None
    log.info("using the scheduler at %s", url)
    return True


class SchedulerLink:
    """Passes a worker's calls to the central scheduler at `url`, for as long as that answers.

    Otherwise they go to a local one, and `url` becomes None. A function in `handlers` gets the
    calls of that name instead, and may pass them on with `call`.
    """

    def __init__(self, url: str | None = None) -> None:
        self.url = url if url and _answers(url) else None
        self.handlers: dict[str, Callable[..., Any]] = {}
        self._current = RemoteScheduler(self.url) if self.url else _local_scheduler()

    def call(self, method: str, *arguments: Any, **settings: Any) -> Any:
        """Call a method of the scheduler that is now in use."""
        try:
            return getattr(self._current, method)(*arguments, **settings)
        except RPCError:
            if method == "ping":  # It comes from another thread, and can do without.
                raise
            log.warning("the scheduler is gone; going on with a local one")
            self.url, self._current = None, _local_scheduler()
            return self.call(method, *arguments, **settings)

    def close(self) -> None:
        if self.url:
            self._current.close()

    def __getattr__(self, method: str) -> Callable[..., Any]:
        if method.startswith("_"):
            raise AttributeError(method)
        return self.handlers.get(method) or partial(self.call, method)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"handlers": {}}  # A spawned process only reports its progress.

    def graph_page(self, task_id: str, downstream: bool) -> str:
        """Return the dashboard's page with all that a task needs, or all that is `downstream`."""
        view = {"tab": "graph", "taskId": task_id, "visType": "d3"}
        view |= {"invert": "1"} if downstream else {}
        return f"{str(self.url).rstrip('/')}/static/visualiser/index.html#{urlencode(view)}"


def find_scheduler(
    local_scheduler: bool = False,
    scheduler_host: str | None = None,
    scheduler_port: int | None = None,
) -> SchedulerLink:
    """Return the scheduler that these flags name, or else Luigi's settings.

    The host may be a whole address, as for a dashboard behind a proxy.
    """
    core, is_named = luigi.interface.core(), scheduler_host or scheduler_port
    if local_scheduler or (core.local_scheduler and not is_named):
        return SchedulerLink()
    host = scheduler_host or (not is_named and core.scheduler_url) or core.scheduler_host
    if "://" in host:
        return SchedulerLink(host)
    host = f"[{host.strip('[]')}]" if host.count(":") > 1 else host  # IPv6.
    return SchedulerLink(f"http://{host}:{scheduler_port or core.scheduler_port}/")
