"""The SparkSession: the caller's, spark-submit's, or a local one sized to the machine."""

import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pyspark.sql import SparkSession

from privopt.runtime.java import java_environment


@contextmanager
def spark_session(given: SparkSession | None = None) -> Iterator[SparkSession]:
    if given is not None:
        yield given
        return
    with tempfile.TemporaryDirectory(prefix="privopt-") as scratch:
        os.environ.update(java_environment(Path(scratch)))
        os.environ["PYSPARK_PYTHON"] = sys.executable
        os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
        spark = (
            SparkSession.builder.master("local[*]")
            .config("spark.ui.enabled", "false")
            .config("spark.ui.showConsoleProgress", "false")
            .config("spark.sql.warehouse.dir", scratch)
            .getOrCreate()
        )
        try:
            yield spark
        finally:
            spark.stop()
