"""Hadoop's Java API, in one JVM that lasts as long as this process. Py4J carries the calls.

Starting a JVM takes a second or more, so the `hadoop` command is run once, and not for each file
or job. The JVM has the user's own configuration, credentials and file system drivers. It listens
on a loopback port, asks for a secret, and ends when this process does.
"""

import os
import re
import shlex
import shutil
import subprocess
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from knflow.errors import KnflowError
from knflow.runtime import system
from knflow.text.addresses import labels_in, scrubbed, unsealed

_SERVER = ["py4j.GatewayServer", "--die-on-broken-pipe", "--enable-auth", "0"]
# A JVM reserves 1.2 GB for these two, which counts where YARN checks virtual memory.
SMALL_RESERVES = "-XX:CompressedClassSpaceSize=64m -XX:ReservedCodeCacheSize=32m"
SMALL_JVM = f"-Xmx128m -XX:+UseSerialGC -XX:TieredStopAtLevel=1 -XX:-UsePerfData {SMALL_RESERVES}"
_starting = threading.Lock()


class HadoopError(KnflowError):
    """Hadoop is not installed or cannot be reached, or it refused what was asked."""


def require_java(purpose: str) -> str:
    """Return the `java` command, or raise HadoopError to say that `purpose` needs one."""
    home = os.environ.get("JAVA_HOME")
    if not (found := shutil.which("java", path=os.path.join(home, "bin") if home else None)):
        raise HadoopError(
            f"{purpose} needs Java, and there is none. Install Java 17, or set JAVA_HOME."
        )
    return found


def hadoop_command() -> str:
    """Return the `hadoop` command under HADOOP_HOME, or else the one on the PATH.

    Raises HadoopError if there is none, or if there is no Java.
    """
    home = os.environ.get("HADOOP_HOME")
    in_home = home and shutil.which("hadoop", path=os.path.join(home, "bin"))
    if not (found := in_home or shutil.which("hadoop")):
        raise HadoopError(
            "this needs Hadoop, and there is no `hadoop` command. Install Hadoop 3 and set "
            "HADOOP_HOME, or try it on one machine: python -m tasks.single_node --help"
        )
    require_java("Hadoop")
    return found


def streaming_jar() -> Path | None:
    """Return the jar that HADOOP_STREAMING_JAR names, or if that is unset, Hadoop's own.

    Returns None if the jar is not there.
    """
    if named := os.environ.get("HADOOP_STREAMING_JAR"):
        return Path(named) if Path(named).exists() else None
    home = Path(os.environ.get("HADOOP_HOME") or Path(hadoop_command()).resolve().parents[1])
    for pattern in ("share/hadoop/tools/lib/", "*/", "**/"):
        if jars := list(home.glob(f"{pattern}hadoop-streaming*.jar")):
            return min(jars, key=lambda jar: len(jar.name))  # The others hold sources and tests.
    return None


def is_in_task() -> bool:
    """Return whether Hadoop Streaming started this process, as its environment shows."""
    return "mapreduce_task_attempt_id" in os.environ


def _launch(py4j_jar: str) -> tuple[list[str], dict[str, str]]:
    """Return the command that starts the JVM, and what to add to its environment."""
    if is_in_task():  # A node need not have the `hadoop` command, but a task has its class path.
        options = shlex.split(os.environ.get("mapreduce_map_java_opts", ""))  # noqa: SIM112
        properties = [each for each in options if each.startswith("-D")]
        jars = os.pathsep.join([os.environ.get("CLASSPATH", ""), py4j_jar])
        # Without Kerberos, the task's process belongs to YARN's user and not to the job's.
        user = {"HADOOP_USER_NAME": os.environ.get("mapreduce_job_user_name", "")}  # noqa: SIM112
        return [
            require_java("A task"),
            *SMALL_JVM.split(),
            *properties,
            "-cp",
            jars,
            *_SERVER,
        ], user
    system.require_posix("Hadoop's client")
    command = hadoop_command()
    paths = [os.environ.get("HADOOP_CLASSPATH"), py4j_jar, streaming_jar()]
    return [command, *_SERVER], {"HADOOP_CLASSPATH": os.pathsep.join(str(p) for p in paths if p)}


class Java:
    """A running JVM. Indexing it by name gives a class, and `conf` is Hadoop's settings."""

    def __init__(self) -> None:
        from py4j.java_gateway import GatewayClient, GatewayParameters, JavaGateway, find_jar_path

        command, environment = _launch(find_jar_path())
        self._process = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=os.environ | environment,
            start_new_session=True,  # It must outlast Ctrl-C, to kill the job.
        )
        parameters = GatewayParameters(**self._greeting())
        self._gateway = JavaGateway(gateway_parameters=parameters)
        self._gateway.set_gateway_client(client := GatewayClient(gateway_parameters=parameters))
        # A forked child starts its own JVM, and must not write to this one's sockets.
        os.register_at_fork(after_in_child=lambda: setattr(client, "is_connected", False))
        self._classes: dict[str, Any] = {}
        self.conf = self["org.apache.hadoop.mapred.JobConf"]()
        if is_in_task():
            self.conf.addResource(self.path(os.path.abspath("job.xml")))

    def _greeting(self) -> dict[str, Any]:
        """Read the server's port and secret. All that the JVM prints later is passed over."""
        assert self._process.stdout
        lines = (line.decode(errors="replace").strip() for line in self._process.stdout)
        said = []
        for line in lines:
            if line.isdecimal():
                token = next(lines, "")
                threading.Thread(target=deque, args=(lines, 0), daemon=True).start()
                return {"port": int(line), "auth_token": token}
            said.append(line)
        raise HadoopError(
            f"Hadoop's Java client did not start: {' '.join(said)[-500:] or 'it gave no reason'}\n"
            "Check that `hadoop version` works, and that `hadoop` heeds HADOOP_CLASSPATH."
        )

    def __getitem__(self, name: str) -> Any:
        """Return the Java class with this full name."""
        if name not in self._classes:
            self._classes[name] = getattr(self._gateway.jvm, name)
        return self._classes[name]

    def path(self, address: str) -> Any:
        """Return an address as an org.apache.hadoop.fs.Path."""
        return self["org.apache.hadoop.fs.Path"](unsealed(address))

    def recast(self, array: Any, kind: str) -> Any:
        """Return an array as one of a base class. Py4J finds no method for one of a subclass."""
        copy = self._gateway.new_array(self[kind], count := len(array))
        self["java.lang.System"].arraycopy(array, 0, copy, 0, count)
        return copy

    def string_array(self, values: list[str]) -> Any:
        """Return the values as a Java String[]."""
        array = self._gateway.new_array(self["java.lang.String"], len(values))
        array[:] = values
        return array

    def texts(self, array: Any) -> list[str]:
        """Return the text of each object in a Java array, with one call for all of them."""
        objects = self.recast(array, "java.lang.Object")
        joined = self["org.apache.commons.lang3.StringUtils"].join(objects, "\0\0")
        return joined.split("\0\0") if joined else []


@cache
def _running(*process_and_installation: object) -> Java:
    """Return the JVM, which is started once for each process and Hadoop installation."""
    return Java()


@contextmanager
def calling_java(purpose: str) -> Iterator[Java]:
    """Yield the JVM for a block of calls, and start it if this is the first.

    If a call fails, this raises HadoopError, which says that Hadoop could not do `purpose`.
    """
    from py4j.protocol import Py4JError, Py4JJavaError

    try:
        with _starting:
            java = _running(os.getpid(), *map(os.environ.get, ("HADOOP_HOME", "HADOOP_CONF_DIR")))
        yield java
    except Py4JError as error:
        is_thrown = isinstance(error, Py4JJavaError)
        said = " ".join(str(error).splitlines()[:2]) if not is_thrown else ""
        cause = error.java_exception.toString() if is_thrown else f"its Java client failed: {said}"
        cause = scrubbed(cause.splitlines()[0])
        advice = (
            "Check that the cluster is running, and that HADOOP_CONF_DIR names its configuration."
        )
        if re.search("Access(Denied|Control)Exception", cause):
            advice = "Check the permissions, and the credentials in Hadoop's configuration."
        failure = HadoopError(f"Hadoop could not {purpose}: {cause}\n{advice}")
        raise failure from None if labels_in(purpose) else error
