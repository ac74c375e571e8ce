"""Spark, through mrjob's Spark runner. The master is local unless mrjob.conf names another."""

import logging
import shlex
import sys
from pathlib import Path

from knflow.errors import import_extra
from tasks.runners.files import run_on_files
from tasks.runners.request import JobRequest
from tasks.store.hdfs import require_java


def run(request: JobRequest) -> None:
    pyspark = import_extra("pyspark", "spark", "--runner spark")
    require_java("Spark")
    submit = Path(pyspark.__path__[0], "bin", "spark-submit")
    logging.getLogger("mrjob").setLevel(logging.INFO)
    arguments = [
        "--runner=spark",
        f"--spark-submit-bin={shlex.quote(str(submit))}",
        f"--python-bin={shlex.quote(request.build.options.worker_python or sys.executable)}",
        f"--cmdenv=SPARK_HOME={pyspark.__path__[0]}",
        "--jobconf=spark.ui.enabled=false",
    ]
    run_on_files(request, arguments)
