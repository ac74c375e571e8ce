"""mrjob's Hadoop runner, as far as the arguments for Hadoop Streaming.

mrjob itself would start a JVM for each of a dozen steps, which takes longer than a small job. So
knflow lets it work out the arguments, with all that mrjob.conf asks for, and submits them itself.
This overrides private methods of mrjob, whose version is pinned.
"""

from pathlib import Path
from typing import Any

from mrjob.hadoop import HadoopJobRunner
from mrjob.parse import is_uri

from tasks.store.java import SMALL_JVM

# It runs a task's command, and if that fails, leaves what it printed where the client can read it.
# A container's own log may be gone by then, or be on a node that the client cannot reach.
_WRAPPER = """{ { "$@"; echo $? > status.$$; } 2>&1 >&3 | tee stderr.$$ >&2; } 3>&1
status=$(cat status.$$)
if [ "$status" != 0 ]; then
  { echo "The task ended with status $status."; grep -av ^reporter: stderr.$$ | tail -n 200; } |
    HADOOP_USER_NAME=$mapreduce_job_user_name "${JAVA_HOME:+$JAVA_HOME/bin/}java" $JVM \\
    org.apache.hadoop.fs.FsShell -conf job.xml -put - "$knflow_errors/$mapreduce_task_attempt_id"
fi
exit "$status"
""".replace("$JVM", SMALL_JVM)
ERRORS_PROPERTY = "knflow.errors"  # The folder for those files.


class _Preparer(HadoopJobRunner):
    """This runner's `_run` only works out Hadoop Streaming's `arguments`, and submits nothing."""

    links: Path
    arguments: list[str]

    def get_hadoop_version(self) -> str:
        return "3.0.0"  # It only chooses the spelling of settings, which is the same since 2.0.

    def _dest_in_wd_mirror(self, path: str, name: str) -> str:
        """Return the URI of a file to ship. A local one is linked, as Hadoop trips over spaces."""
        if is_uri(path):
            return path
        (self.links / name).symlink_to(Path(path).resolve())
        return (self.links / name).as_uri()

    def _run(self) -> None:
        (wrapper := Path(self._get_local_tmp_dir(), "task.sh")).write_text(_WRAPPER)
        self._working_dir_mgr.add("file", str(wrapper), wrapper.name)
        self._create_setup_wrapper_scripts()
        self.arguments = self._hadoop_streaming_jar_args(0)
        for at, flag in enumerate(self.arguments):
            if flag in ("-mapper", "-reducer"):
                self.arguments[at + 1] = f"/bin/sh {wrapper.name} {self.arguments[at + 1]}"


def streaming_arguments(job: Any, links: Path) -> list[str]:
    """Return the arguments of Hadoop Streaming for an mrjob job whose input is on HDFS.

    The local files that they name are linked from `links`, an empty folder with a plain name.
    """
    preparer = _Preparer(**job._runner_kwargs())
    preparer.links = links
    preparer._create_dir_archives()
    preparer._run()
    return preparer.arguments
