"""The trial cluster: Hadoop's own HDFS and YARN daemons, on loopback ports of this machine."""

import getpass
import json
import os
import random
import shlex
import shutil
import socket
import subprocess
import time
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Self
from urllib.request import ProxyHandler, build_opener
from xml.sax.saxutils import escape

import psutil

from knflow.errors import KnflowError
from tasks.store.java import require_java

VERSION = "3.4.2"
_ARTIFACTS = (
    "common hdfs hdfs-client streaming yarn-server-resourcemanager yarn-server-nodemanager "
    "yarn-server-timelineservice mapreduce-client-app mapreduce-client-jobclient "
    "mapreduce-client-shuffle"
)
_NAME_NODE = "org.apache.hadoop.hdfs.server.namenode.NameNode"
DAEMONS = (
    _NAME_NODE,
    "org.apache.hadoop.hdfs.server.datanode.DataNode",
    "org.apache.hadoop.yarn.server.resourcemanager.ResourceManager",
    "org.apache.hadoop.yarn.server.nodemanager.NodeManager",
)
_ADDRESSES = (
    "dfs.namenode.rpc-address dfs.namenode.http-address dfs.datanode.address "
    "dfs.datanode.http.address dfs.datanode.ipc.address yarn.resourcemanager.address "
    "yarn.resourcemanager.scheduler.address yarn.resourcemanager.resource-tracker.address "
    "yarn.resourcemanager.admin.address yarn.resourcemanager.webapp.address "
    "yarn.nodemanager.address yarn.nodemanager.localizer.address yarn.nodemanager.webapp.address "
    "mapreduce.shuffle.port"
)
_LAUNCHER = """#!/bin/sh
case "$1" in
  fs) class=org.apache.hadoop.fs.FsShell ;;
  jar) class=org.apache.hadoop.util.RunJar ;;
  job) class=org.apache.hadoop.mapred.JobClient ;;
  version) class=org.apache.hadoop.util.VersionInfo ;;
  *) class=$1 ;;
esac
shift
export CLASSPATH={classpath}:"$HADOOP_CLASSPATH"
exec "${{JAVA_HOME:+$JAVA_HOME/bin/}}java" {options} "$class" "$@"
"""
_LOGGING = """log4j.rootLogger=INFO,console
log4j.appender.console=org.apache.log4j.ConsoleAppender
log4j.appender.console.target=System.err
log4j.appender.console.layout=org.apache.log4j.PatternLayout
log4j.appender.console.layout.ConversionPattern=%d{ISO8601} %p %c{2}: %m%n
log4j.logger.org.apache.hadoop.util.NativeCodeLoader=ERROR
"""
_START_SECONDS = 180
# The system hands out higher ports by itself, and might give one daemon another's.
_PORTS = range(20_000, 32_768)


def fetch_jars(folder: Path, artifacts: str = _ARTIFACTS) -> None:
    """Fetch some of Hadoop's parts into the folder jars, with all that they need."""
    if not shutil.which("mvn"):
        raise KnflowError(
            "fetching Hadoop needs Maven, and there is no `mvn` command. Install Maven."
        )
    dependencies = "".join(
        f"<dependency><groupId>org.apache.hadoop</groupId><artifactId>hadoop-{name}</artifactId>"
        f"<version>{VERSION}</version></dependency>"
        for name in artifacts.split()
    )
    (folder / "pom.xml").write_text(
        "<project><modelVersion>4.0.0</modelVersion><groupId>knflow</groupId>"
        f"<artifactId>single-node</artifactId><version>1</version><dependencies>{dependencies}"
        "</dependencies></project>"
    )
    goal = ["dependency:copy-dependencies", "-DoutputDirectory=jars", "-DincludeScope=runtime"]
    done = subprocess.run(["mvn", "-q", "-B", *goal], cwd=folder, capture_output=True, text=True)
    if done.returncode:
        raise KnflowError(f"Maven could not fetch Hadoop {VERSION}:\n{done.stdout[:1000]}")


def _is_free(port: int) -> bool:
    with suppress(OSError), socket.create_server(("127.0.0.1", port)):
        return True
    return False


def _free_ports(count: int) -> list[int]:
    return list(islice(filter(_is_free, random.sample(_PORTS, len(_PORTS))), count))


class SingleNode:
    """This runs HDFS and YARN while its `with` block lasts.

    The jars, the settings, the logs and HDFS's files are kept in `folder`. Entering fetches the
    jars if they are missing, and raises KnflowError if the daemons do not start.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder.resolve()
        self.command = str(self.folder / "bin" / "hadoop")
        self.environment = {"HADOOP_HOME": str(self.folder)}
        self.processes: list[psutil.Popen] = []

    def properties(self) -> dict[str, object]:
        """Return the configuration of the daemons and their clients, and set `hdfs` and `page`.

        Those are the addresses of HDFS and of YARN's web page. Free ports are chosen on the first
        call, and saved in the folder.
        """
        names, saved = _ADDRESSES.split(), self.folder / "ports.json"
        if not saved.exists():  # The stages' manifests name HDFS by its port, so it must last.
            saved.write_text(json.dumps(_free_ports(len(names))))
        ports = dict(zip(names, json.loads(saved.read_text()), strict=True))
        addresses = {name: f"127.0.0.1:{port}" for name, port in ports.items()}
        self.hdfs = f"hdfs://{addresses['dfs.namenode.rpc-address']}"
        self.page = f"http://{addresses['yarn.resourcemanager.webapp.address']}"
        jvm = f"-Xmx512m {self._java_options}"
        return {
            **addresses,
            "mapreduce.shuffle.port": ports["mapreduce.shuffle.port"],
            "fs.defaultFS": self.hdfs,
            "hadoop.tmp.dir": self.folder / "data",
            "ipc.client.connect.max.retries": 3,
            "dfs.replication": 1,
            "dfs.datanode.hostname": "127.0.0.1",
            "dfs.namenode.safemode.extension": 0,
            "yarn.nodemanager.hostname": "127.0.0.1",
            "yarn.nodemanager.aux-services": "mapreduce_shuffle",
            "yarn.nodemanager.log-dirs": self.folder / "logs" / "containers",
            "yarn.nodemanager.resource.memory-mb": 2048 * (1 + (os.cpu_count() or 1)),
            # Without cgroups, a node kills a container for its memory only if this is off.
            "yarn.nodemanager.resource.memory.enforced": "false",
            "yarn.nodemanager.disk-health-checker.enable": "false",
            # A node checks once at its start even so, and would not use a disk that is 90% full.
            "yarn.nodemanager.disk-health-checker.max-disk-utilization-per-disk-percentage": 100,
            "yarn.resourcemanager.nodemanagers.heartbeat-interval-ms": 100,
            "yarn.scheduler.capacity.root.queues": "default",
            "yarn.scheduler.capacity.root.default.capacity": 100,
            "yarn.scheduler.capacity.maximum-am-resource-percent": 0.7,
            "yarn.app.mapreduce.am.command-opts": jvm,
            "yarn.app.mapreduce.am.scheduler.heartbeat.interval-ms": 100,
            "mapreduce.framework.name": "yarn",
            "mapreduce.jobhistory.address": "127.0.0.1:0",  # There is no history server.
            "mapreduce.application.classpath": self.folder / "jars" / "*",
            "mapreduce.client.completion.pollinterval": 200,
            "mapreduce.client.progressmonitor.pollinterval": 200,
            "mapreduce.job.reduce.slowstart.completedmaps": 1,
            **{f"mapreduce.{side}.memory.mb": 2048 for side in ("map", "reduce")},
            **{f"mapreduce.{side}.java.opts": jvm for side in ("map", "reduce")},
            **{f"mapreduce.{side}.speculative": "false" for side in ("map", "reduce")},
        }

    @property
    def _java_options(self) -> str:
        """These options suit short-lived JVMs, and resolve this host's own name to loopback."""
        hosts = shlex.quote(f"-Djdk.net.hosts.file={self.folder / 'conf' / 'hosts'}")
        tuning = "-XX:+UseSerialGC -XX:TieredStopAtLevel=1 -XX:-UsePerfData -Xms128m"
        return (
            f"{hosts} {tuning} -Djava.net.preferIPv4Stack=true "
            "--add-opens=java.base/java.lang=ALL-UNNAMED"
        )

    def install(self) -> None:
        """Fetch the jars if they are missing, and write the settings and the `hadoop` command."""
        # The jars lack HDFS's web pages, and its servers insist on folders for them.
        for name in ("bin", "logs", "conf/webapps/hdfs", "conf/webapps/datanode"):
            (self.folder / name).mkdir(parents=True, exist_ok=True)
        if not (self.folder / "jars" / f"hadoop-streaming-{VERSION}.jar").exists():
            fetch_jars(self.folder)
        conf = self.folder / "conf"
        properties = "".join(
            f"<property><name>{name}</name><value>{escape(str(value))}</value></property>\n"
            for name, value in self.properties().items()
        )
        for site in ("core", "hdfs", "yarn", "mapred"):
            (conf / f"{site}-site.xml").write_text(
                f"<configuration>\n{properties}</configuration>\n"
            )
        (conf / "log4j.properties").write_text(_LOGGING)
        (conf / "hosts").write_text(f"127.0.0.1 localhost {socket.gethostname()}\n")
        classpath = shlex.quote(f"{conf}:{self.folder / 'jars' / '*'}")
        Path(self.command).write_text(
            _LAUNCHER.format(options=self._java_options, classpath=classpath)
        )
        Path(self.command).chmod(0o755)

    def _start(self, *arguments: str) -> psutil.Popen:
        java_home = (
            os.environ.get("JAVA_HOME") or Path(shutil.which("java") or "").resolve().parents[1]
        )
        homes = {"JAVA_HOME": str(java_home), "HADOOP_CONF_DIR": str(self.folder / "conf")}
        homes["MALLOC_ARENA_MAX"] = "4"  # As Hadoop's own scripts set it.
        with (self.folder / "logs" / f"{arguments[0].rpartition('.')[2]}.log").open("ab") as log:
            environment = {**os.environ, **self.environment, **homes}
            return psutil.Popen(
                [self.command, *arguments],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=environment,
            )

    def _is_ready(self) -> bool:
        with suppress(OSError):
            with build_opener(ProxyHandler({})).open(
                f"{self.page}/ws/v1/cluster/metrics", timeout=5
            ) as page:
                active = json.load(page)["clusterMetrics"]["activeNodes"]
            home = [self.command, "fs", "-mkdir", "-p", f"/user/{getpass.getuser()}"]
            return bool(active) and not subprocess.run(home, capture_output=True).returncode
        return False

    def __enter__(self) -> Self:
        require_java("Hadoop")
        self.install()
        if not (self.folder / "data" / "dfs" / "name").exists():
            self._start(_NAME_NODE, "-format", "-nonInteractive").wait()
        self.processes = [self._start(daemon) for daemon in DAEMONS]
        deadline = time.monotonic() + _START_SECONDS
        try:
            while not self._is_ready():
                if time.monotonic() > deadline or any(p.poll() is not None for p in self.processes):
                    raise KnflowError(
                        f"Hadoop did not start. Its logs are in {self.folder / 'logs'}."
                    )
                time.sleep(1)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        started: list[psutil.Process] = [*self.processes]
        for process in self.processes:
            with suppress(psutil.NoSuchProcess):
                started += process.children(recursive=True)
        for each in started:
            with suppress(psutil.NoSuchProcess):
                each.kill()
        psutil.wait_procs(started, timeout=10)
