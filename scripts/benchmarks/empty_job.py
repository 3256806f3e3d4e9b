"""The least that a Spark job with `mapInPandas` and Parquet output can take."""

import os
import sys
import tempfile

from pyspark.sql import SparkSession

if __name__ == "__main__":
    os.environ.update(PYSPARK_PYTHON=sys.executable, SPARK_LOCAL_IP="127.0.0.1")
    spark = SparkSession.builder.config("spark.ui.enabled", False).getOrCreate()
    with tempfile.TemporaryDirectory() as scratch:
        spark.range(10).mapInPandas(lambda frames: frames, "id long").write.parquet(f"{scratch}/x")
