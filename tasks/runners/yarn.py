"""Submit a Hadoop job, follow it, and see to it that it does not outlive its build."""

import json
import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from knflow.errors import KnflowError
from tasks.store import hdfs
from tasks.store.java import HadoopError, calling_java, streaming_jar
from tasks.store.workspace import Workspace

log = logging.getLogger("knflow")
_ENDED = ("FINISHED", "FAILED", "KILLED")
_STOPPED = "its build was stopped"
_REPORT_SECONDS = 10


@contextmanager
def _yarn_client(purpose: str) -> Iterator[Any]:
    """Yield a connected YarnClient, or None if Hadoop runs its jobs without YARN."""
    with calling_java(purpose) as java:
        if java.conf.get("mapreduce.framework.name") != "yarn":
            yield None
            return
        client = java["org.apache.hadoop.yarn.client.api.YarnClient"].createYarnClient()
        client.init(java["org.apache.hadoop.yarn.conf.YarnConfiguration"](java.conf))
        client.start()
        yield client
        client.stop()


class Job:
    """A Hadoop Streaming job. Making one submits it, or raises HadoopError."""

    def __init__(self, arguments: list[str]) -> None:
        if not streaming_jar():
            raise HadoopError("there is no hadoop-streaming jar. Set HADOOP_STREAMING_JAR to it.")
        with calling_java("submit the job") as java:
            parser, given = (
                java["org.apache.hadoop.util.GenericOptionsParser"],
                java.string_array(arguments),
            )
            own = parser(java["org.apache.hadoop.conf.Configuration"](), given).getRemainingArgs()
            conf = java["org.apache.hadoop.streaming.StreamJob"].createJob(own)
            parser(conf, given)  # It sets the properties, and the files to ship.
            self._client = java["org.apache.hadoop.mapred.JobClient"](conf)
            self._running = self._client.submitJob(conf)
            self.id, self.page = self._running.getJobID(), self._running.getTrackingURL()
        self.diagnostics: dict[str, str] = {}  # By failed attempt, in order.
        self._events = 0

    def progress(self) -> tuple[float, float] | None:
        """Return the shares of the map and the reduce work that are done, or None after the end.

        Each call also updates `succeeded`, and `is_waiting`, which holds until the job has started.
        """
        self._note_failed_attempts()
        with calling_java(f"follow {self.id}"):
            status = self._running.getJobStatus()
            self._state, self._failure = status.getState().toString(), status.getFailureInfo()
            self.succeeded, self.is_waiting = self._state == "SUCCEEDED", self._state == "PREP"
            return (
                None if status.isJobComplete() else (status.mapProgress(), status.reduceProgress())
            )

    def _note_failed_attempts(self) -> None:
        """Ask the job's master why attempts have failed. Once it is gone, no one may know."""
        with suppress(HadoopError), calling_java("ask about the job's tasks") as java:
            while texts := java.texts(
                events := self._running.getTaskCompletionEvents(self._events)
            ):
                for at in (at for at, text in enumerate(texts) if text.endswith("FAILED")):
                    attempt = events[at].getTaskAttemptId()
                    said = java.texts(self._running.getTaskDiagnostics(attempt))
                    self.diagnostics[attempt.toString()] = "\n".join(said).strip()
                self._events += len(texts)

    def diagnosis(self) -> str:
        """Return Hadoop's word on why the job failed or waits. Often only YARN has one."""
        self._note_failed_attempts()
        if not self.is_waiting and self._failure not in (None, "", "NA"):
            return str(self._failure)
        with suppress(HadoopError), _yarn_client("ask about the job") as client:
            return (client and self._yarn_diagnostics(client)) or self._state
        return self._state

    def _yarn_diagnostics(self, client: Any) -> str:
        """Return what YARN says of the job. Its master may take a moment to tell YARN why."""
        with calling_java("ask about the job") as java:
            ids = java["org.apache.hadoop.yarn.api.records.ApplicationId"]
            application = ids.fromString(self.id.replace("job", "application", 1))
            deadline = time.monotonic() + _REPORT_SECONDS
            while not (said := client.getApplicationReport(application).getDiagnostics()):
                if self.is_waiting or time.monotonic() > deadline:
                    break
                time.sleep(0.2)
            return str(said or "")

    def warn_of_waiting(self) -> None:
        """Tell the user that the job has not started, with YARN's reason."""
        log.warning("%s is waiting for room on the cluster: %s", self.id, self.diagnosis())

    def counters(self) -> dict[str, dict[str, int]]:
        """Return Hadoop's counters by group, or none if the cluster has forgotten the job."""
        with suppress(HadoopError), calling_java("count"):
            counters = self._running.getCounters()
            return {
                group.getDisplayName().strip(): {
                    each.getDisplayName(): each.getValue() for each in group.iterator()
                }
                for group in (counters.iterator() if counters else [])
            }
        return {}

    def close(self) -> None:
        """Close the connection to the cluster, ignoring errors. This does not kill the job."""
        with suppress(HadoopError), calling_java("close its client"):
            self._client.close()


def _kill(tag: str, reason: str) -> bool:
    """Kill the applications with this tag that still run. Returns whether YARN knew of any."""
    with _yarn_client("kill a job") as client, calling_java("kill a job") as java:
        if not client:
            return True  # A local job ends with its JVM.
        found = client.getApplications(None, None, java["java.util.Collections"].singleton(tag))
        for each in found:
            if each.getYarnApplicationState().toString() not in _ENDED:
                client.killApplication(each.getApplicationId())
                log.warning("killed %s, as %s", each.getApplicationId().toString(), reason)
        return bool(found)


def _lock_of(note: Path) -> FileLock:
    return FileLock(note.with_suffix(".lock"))


def _forget(note: Path) -> None:
    hdfs.remove(json.loads(note.read_text())["folder"])
    note.unlink()
    note.with_suffix(".lock").unlink(missing_ok=True)


@contextmanager
def supervised(workspace: Workspace, tag: str, folder: str) -> Iterator[None]:
    """Delete a job's temporary `folder` after the block, and first kill the job if that raises.

    The job is found by its YARN `tag`. A note in the output folder lets the next run do both,
    should this process be killed.
    """
    note = workspace.logs / f"{tag}.job.json"
    with _lock_of(note):
        workspace.write_json(note, {"folder": folder})
        try:
            yield
        except BaseException as error:
            has_failed = isinstance(error, Exception)
            with suppress(HadoopError):
                # After Ctrl-C, a job that YARN does not know may be just about to arrive.
                if _kill(tag, "its stage failed" if has_failed else _STOPPED) or has_failed:
                    _forget(note)
            raise
        _forget(note)


def kill_abandoned_jobs(workspace: Workspace) -> None:
    """Kill the jobs that earlier builds in this folder left running."""
    for note in workspace.logs.glob("*.job.json"):
        try:
            with _lock_of(note).acquire(blocking=False):
                _kill(note.name.removesuffix(".job.json"), _STOPPED)
                _forget(note)
        except (Timeout, FileNotFoundError):
            continue  # Its build is alive, or another process has just seen to it.
        except KnflowError as error:
            log.warning("an earlier build's job may still run, and cannot be killed: %s", error)
