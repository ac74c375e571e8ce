"""Hadoop on a master and two workers, with a client: four hosts in this machine's namespaces.

Each has its own network address, name and processes, and their network has no way out. The daemons
run as `nobody`, who has no home, and they see none of the client's files nor each other's.
"""

import json
import os
import shutil
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

from support import ROOT, lacking, process, started, wait_for, write

from tasks.runners.single_node import DAEMONS, SingleNode

NAMES = ("master", "first", "second", "client")
_NAME_NODE, _DATA_NODE, _RESOURCE_MANAGER, _NODE_MANAGER = DAEMONS
_NOBODY = 65534
# It is a host's first process. It covers the client's folders, and brings Hadoop's back.
_BOOT = """set -e
name=$1 hadoop=$2 own=$3
shift 3
hostname "$name"
mount --bind "$hadoop/conf/hosts" /etc/hosts
if [ "$name" != client ]; then
  mount -t tmpfs none /mnt
  mkdir /mnt/hadoop /mnt/own
  mount --bind "$hadoop" /mnt/hadoop
  mount --bind "$own" /mnt/own
  for folder; do mount -t tmpfs -o mode=1777 none "$folder"; done
  mkdir -p "$hadoop"
  mount --bind -o ro /mnt/hadoop "$hadoop"
fi
cd /
echo ready
while :; do sleep 600 & wait; done
"""


class Hosts(SingleNode):
    """It installs Hadoop as the trial cluster does, and starts the daemons on their own hosts."""

    hdfs = "hdfs://master:8020"

    def __init__(self, folder):
        super().__init__(folder / "hadoop")
        self._own, self._first = {name: folder / name for name in NAMES}, {}

    def properties(self):
        trial = super().properties()
        kept = {k: v for k, v in trial.items() if "127.0.0.1" not in str(v) and ".port" not in k}
        self.hdfs = Hosts.hdfs
        return kept | {
            "fs.defaultFS": self.hdfs,
            "hadoop.tmp.dir": "/mnt/own/data",
            "dfs.replication": 2,
            "dfs.heartbeat.interval": 1,
            "dfs.namenode.heartbeat.recheck-interval": 2000,
            "dfs.client.block.write.replace-datanode-on-failure.policy": "NEVER",
            "dfs.permissions.enabled": "false",
            "yarn.resourcemanager.hostname": "master",
            "yarn.nodemanager.log-dirs": "/mnt/own/containers",
            "yarn.nodemanager.resource.memory-mb": 4096,
            "yarn.nodemanager.container-monitor.interval-ms": 500,
            "yarn.nm.liveness-monitor.expiry-interval-ms": 10_000,
            "yarn.client.nodemanager-connect.max-wait-ms": 3000,
            "yarn.client.nodemanager-connect.retry-interval-ms": 500,
            "ipc.client.connect.timeout": 2000,
            "ipc.client.connect.max.retries.on.timeouts": 1,
            "mapreduce.jobhistory.address": "master:10020",
            "mapreduce.reduce.shuffle.connect.timeout": 5000,
        }

    def on(self, name, *command):
        """The words that run a command on a host. The client's runs in the working folder."""
        enter = [shutil.which("nsenter"), "-t", self._first[name].pid, "-n", "-m", "-u", "-p"]
        java = Path(shutil.which("java")).resolve().parents[1]
        homes = [f"JAVA_HOME={java}", f"HADOOP_HOME={self.folder}"]
        if name == "client":
            return [*enter, "env", "-C", os.getcwd(), *homes, *command]
        settings = [
            "PATH=/usr/bin:/bin",
            "HOME=/nonexistent",
            "MALLOC_ARENA_MAX=4",
            f"HADOOP_CONF_DIR={self.folder}/conf",
        ]
        return [*enter, "-S", _NOBODY, "-G", _NOBODY, "env", "-i", *homes, *settings, *command]

    def asked(self, address):
        """The JSON at an address, as the client sees it, or {} while there is none."""
        command = self.on("client", "curl", "-s", "--noproxy", "*", "-m", 10, address)
        found = subprocess.run(list(map(str, command)), capture_output=True).stdout
        return json.loads(found) if found.startswith(b"{") else {}

    def metrics(self):
        return self.asked("http://master:8088/ws/v1/cluster/metrics").get("clusterMetrics", {})

    def commands_on(self, name):
        """The command line of each process on a host."""
        return process(*self.on(name, "ps", "-eww", "-o", "args")).stdout

    def lose(self, name):
        """End all of a host's processes at once."""
        self._first[name].kill()

    def _boot(self, running, name, network):
        self._own[name].mkdir()
        os.chown(self._own[name], _NOBODY, _NOBODY)
        private = [ROOT, sys.prefix, sys.base_prefix, self.folder, Path.home(), "/tmp"]
        covered = {Path(*Path(each).resolve().parts[:2]) for each in private} - {Path("/usr")}
        host = started(
            *("ip", "netns", "exec", network, "unshare", "-mupf", "--mount-proc", "--kill-child"),
            *("sh", "-c", _BOOT, "boot", name, self.folder, self._own[name], *covered),
            stdout=subprocess.PIPE,
        )
        outer = running.enter_context(host)
        assert outer.stdout.readline() == "ready\n", outer.stderr.read()
        [self._first[name]] = outer.children()

    def _network(self, running, name):
        process("ip", "netns", "add", network := f"knflow-{os.getpid()}-{name}")
        running.callback(process, "ip", "netns", "delete", network)
        return network

    def _daemon(self, running, name, daemon):
        log = running.enter_context((self.folder / "logs" / f"{name}-{daemon}.log").open("w"))
        command = self.on(name, self.command, daemon)
        running.enter_context(started(*command, stdout=log, stderr=log))

    @contextmanager
    def running(self):
        if os.geteuid() or not all(map(shutil.which, ["ip", "java", "mvn", "curl", "ps"])):
            lacking("root, iproute2, procps, curl, Java and Maven")
        self.install()
        addresses = {name: f"10.77.0.{at}" for at, name in enumerate(NAMES, 1)}
        lines = [f"{address} {name}\n" for name, address in addresses.items()]
        write(self.folder / "conf" / "hosts", "".join(["127.0.0.1 localhost\n", *lines]))
        with ExitStack() as running:
            switch = ["ip", "-n", self._network(running, "switch"), "link"]
            process(*switch, "add", "switch", "up", "type", "bridge")
            for name, address in addresses.items():
                network = self._network(running, name)
                process(
                    *switch, "add", f"to-{name}", "type", "veth", "peer", "wire", "netns", network
                )
                process(*switch, "set", f"to-{name}", "up", "master", "switch")
                process("ip", "-n", network, "address", "add", f"{address}/24", "dev", "wire")
                for device in ("lo", "wire"):
                    process("ip", "-n", network, "link", "set", device, "up")
                self._boot(running, name, network)
            process(*self.on("master", self.command, _NAME_NODE, "-format", "-nonInteractive"))
            for daemon in (_NAME_NODE, _RESOURCE_MANAGER):
                self._daemon(running, "master", daemon)
            for name in ("first", "second"):
                for daemon in (_DATA_NODE, _NODE_MANAGER):
                    self._daemon(running, name, daemon)
            state = "http://master:9870/jmx?qry=Hadoop:service=NameNode,name=FSNamesystemState"
            wait_for(lambda: self.metrics().get("activeNodes") == 2, 300, 1)
            wait_for(lambda: "'NumLiveDataNodes': 2" in str(self.asked(state)), 300, 1)
            yield self
