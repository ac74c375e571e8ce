"""A real single-node Hadoop for the tests, and ways to look into it."""

import json
import os
import shutil
from contextlib import ExitStack, contextmanager, suppress
from urllib.request import ProxyHandler, build_opener

import psutil
import pytest
from quick_java import QuickJava
from servers import KEY, SECRET
from support import LUIGI, lacking, process, write

from tasks.runners.single_node import SingleNode, fetch_jars
from tasks.store import hdfs

_QUEUES = "yarn.scheduler.capacity.root"


class Cluster(SingleNode):
    def properties(self):
        """It has a second queue, a third with no room, and mount points for viewfs://trial/."""
        return super().properties() | {
            f"{_QUEUES}.queues": "default,research,closed",
            **{f"{_QUEUES}.closed.{name}": 0 for name in ("capacity", "maximum-capacity")},
            f"{_QUEUES}.closed.maximum-applications": 5,
            **{f"{_QUEUES}.{name}.capacity": 50 for name in ("default", "research")},
            **{f"{_QUEUES}.{name}.user-limit-factor": 2 for name in ("default", "research")},
            "yarn.nodemanager.container-monitor.interval-ms": 500,  # Tasks are short here.
            "fs.viewfs.mounttable.trial.link./mounted": f"{self.hdfs}/corpora",
            "fs.viewfs.mounttable.trial.link./work": f"{self.hdfs}/user",
        }

    def put(self, address, data):
        hdfs.upload(write(".to-upload", data), address)
        return address

    def applications(self, state):
        opener = build_opener(ProxyHandler({}))
        with opener.open(f"{self.page}/ws/v1/cluster/apps?states={state}") as page:
            return (json.load(page)["apps"] or {}).get("app", [])

    def task(self, flag, attempt=""):
        """The Python process of a running --mapper or --reducer, if there is one."""
        for each in self.processes[-1].children(recursive=True):
            with suppress(psutil.Error):
                is_task = flag in each.cmdline() and "python" in each.name()
                if is_task and each.environ()["mapreduce_task_attempt_id"].endswith(attempt):
                    return each
        return None


def running_cluster(folder):
    if not (shutil.which("java") and shutil.which("mvn")):
        lacking("Java and Maven")
    cluster = Cluster(folder)
    cluster.java = QuickJava(folder / "java", cluster.folder / "jars")
    cluster.environment["JAVA_HOME"] = str(cluster.java.home)
    with ExitStack() as running:
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("JAVA_HOME", cluster.environment["JAVA_HOME"])
            running.enter_context(cluster)
        yield cluster


@contextmanager
def s3_settings(cluster, store, folder):
    """Give a running cluster's clients and tasks Hadoop's driver for S3, during the block."""
    folder.mkdir()
    fetch_jars(folder, "aws")
    usual = cluster.properties()
    added = {
        "fs.s3.impl": "org.apache.hadoop.fs.s3a.S3AFileSystem",
        "fs.s3a.endpoint": store.url,
        "fs.s3a.endpoint.region": "us-east-1",
        "fs.s3a.path.style.access": "true",
        "fs.s3a.access.key": KEY,
        "fs.s3a.secret.key": SECRET,
        # The usual chain of providers ends by asking for the instance's metadata.
        "fs.s3a.aws.credentials.provider": "org.apache.hadoop.fs.s3a.SimpleAWSCredentialsProvider",
        "mapreduce.application.classpath": f"{cluster.folder}/jars/*,{folder}/jars/*",
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cluster, "properties", lambda: usual | added)
        cluster.install()
    try:
        yield
    finally:
        cluster.install()
        shutil.rmtree(folder)


def configured(jobconf=(), **options):
    """An environment in which mrjob.conf has these Hadoop properties and options."""
    settings = {"runners": {"hadoop": {"jobconf": dict(jobconf), **options}}}
    return os.environ | {"MRJOB_CONF": str(write("mrjob.conf", json.dumps(settings)).resolve())}


def with_fault(code):
    """Options for `configured` that make each task's Python run this code first."""
    folder = write("fault/sitecustomize.py", code).resolve().parent
    return {"cmdenv": {"PYTHONPATH": os.pathsep.join([str(folder), os.getenv("PYTHONPATH", "")])}}


def stage_command(stage, corpus, *flags):
    return [LUIGI, "--module", "workflows", stage, "--corpus", corpus, "--local-scheduler", *flags]


def on_hadoop(stage, corpus, *flags, **settings):
    return process(*stage_command(stage, corpus, "--runner", "hadoop", *flags), **settings)
