"""Spark, through mrjob's Spark runner. The master is local unless mrjob.conf names another."""

import shlex
import sys
from pathlib import Path

from knflow.errors import import_extra
from tasks.runners.files import run_on_files
from tasks.runners.request import JobRequest
from tasks.store.java import require_java
from tasks.streaming.receipts import Receipt


def run(request: JobRequest) -> list[Receipt]:
    """Run a job on Spark, and return its tasks' receipts.

    Raises KnflowError if PySpark or Java is missing, or if the job fails.
    """
    pyspark = import_extra("pyspark", "spark", "--runner spark")
    require_java("Spark")
    submit = Path(pyspark.__path__[0], "bin", "spark-submit")
    options = request.options
    arguments = [
        "--runner=spark",
        f"--spark-submit-bin={shlex.quote(str(submit))}",
        f"--python-bin={shlex.quote(options.worker_python or sys.executable)}",
        f"--cmdenv=SPARK_HOME={pyspark.__path__[0]}",
        # mrjob's default for any master but a local one is on HDFS, which Spark does not need.
        f"--spark-tmp-dir={request.work.scratch}",
        "--jobconf=spark.ui.enabled=false",
    ]
    if options.queue:
        arguments.append(f"--jobconf=spark.yarn.queue={options.queue}")
    return run_on_files(request, arguments)
