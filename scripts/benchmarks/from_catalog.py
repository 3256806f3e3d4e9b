"""The job on records in a catalog table: from_catalog.py JOB --release ID"""

import sys
from pathlib import Path

import privopt
from privopt.engine.spark.session import spark_session

if __name__ == "__main__":
    job, release = Path(sys.argv[1]), sys.argv[3]
    with spark_session() as spark:
        spark.catalog.createTable("records", str(job.with_name("records").absolute()), "parquet")
        privopt.run(job, release, spark=spark, overrides={"records": {"table": "records"}})
