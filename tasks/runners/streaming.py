"""mrjob's Hadoop runner, with one call of the `hadoop` command in place of a dozen.

Each call starts a JVM, and together they took longer than a small job. This overrides private
methods of mrjob, whose version is pinned.
"""

from pathlib import Path
from typing import Any, Self

from mrjob.hadoop import HadoopJobRunner
from mrjob.parse import is_uri

from tasks.store import hdfs


class StreamingRunner(HadoopJobRunner):
    """Its inputs must be on HDFS. It leaves --hadoop-tmp-dir for the caller to remove."""

    @classmethod
    def of(cls, job: Any) -> Self:
        return cls(**job._runner_kwargs())

    def get_hadoop_version(self) -> str:
        return "3.0.0"  # It only chooses the spelling of settings, which is the same since 2.0.

    def _wd_mirror(self) -> str:
        return str(self._opts["hadoop_tmp_dir"])

    def _upload_local_files(self) -> None:
        """All that the tasks need in their working folder, at once."""
        (mirror := Path(self._get_local_tmp_dir(), "upload")).mkdir()
        for kind in ("file", "archive_file"):
            for name, path in self._working_dir_mgr.name_to_path(kind).items():
                if not is_uri(path):
                    (mirror / name).symlink_to(Path(path).resolve())
        hdfs.fs("-put", mirror.as_uri(), self._wd_mirror())

    def _cleanup_hadoop_tmp(self) -> None:
        pass
