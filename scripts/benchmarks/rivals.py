"""Private sums by other libraries: python rivals.py NAME FOLDER, in an environment of their own.

Both bound a person's rows and amounts, not their L1 norm, and neither keeps a plan feasible, so
this compares only the time from records to noisy sums. Prints seconds and records.
"""

import os
import sys
import time
from pathlib import Path

from pyspark.sql import SparkSession

ROW = ["publisher", "advertiser"]


def tumult(spark: SparkSession, files: list[str]) -> int:
    from tmlt.analytics import (
        AddRowsWithID,
        KeySet,
        MaxRowsPerID,
        PureDPBudget,
        QueryBuilder,
        Session,
    )

    records = spark.read.parquet(*files)
    rows = spark.read.parquet(str(Path(files[0]).parent.with_name("bids.parquet")))
    session = Session.from_dataframe(PureDPBudget(1), "r", records, AddRowsWithID("individual"))
    keys = KeySet.from_dataframe(rows.select(ROW).distinct())
    query = QueryBuilder("r").enforce(MaxRowsPerID(20)).groupby(keys).sum("amount", low=0, high=25)
    session.evaluate(query, PureDPBudget(1)).toPandas()
    return records.count()


def pipelinedp(spark: SparkSession, files: list[str]) -> int:
    import pipeline_dp as dp

    records = spark.read.parquet(*files).repartition(spark.sparkContext.defaultParallelism)
    accountant = dp.NaiveBudgetAccountant(total_epsilon=1, total_delta=1e-6)
    engine = dp.DPEngine(accountant, dp.SparkRDDBackend(spark.sparkContext))
    settings = dp.AggregateParams(
        metrics=[dp.Metrics.SUM],
        max_partitions_contributed=4,
        max_contributions_per_partition=5,
        min_value=0,
        max_value=25,
    )
    fields = dp.DataExtractors(
        privacy_id_extractor=lambda record: record.individual,
        partition_extractor=lambda record: (record.publisher, record.advertiser),
        value_extractor=lambda record: record.amount,
    )
    rows = [(f"p{publisher}", f"a{n}") for publisher in range(1000) for n in range(10)]
    sums = engine.aggregate(records.rdd, settings, fields, public_partitions=rows)
    accountant.compute_budgets()
    sums.collect()
    return records.count()


if __name__ == "__main__":
    os.environ.update(PYSPARK_PYTHON=sys.executable, SPARK_LOCAL_IP="127.0.0.1")
    files = sorted(str(file) for file in Path(sys.argv[2], "records").resolve().iterdir())
    os.chdir(sys.prefix)  # Tumult leaves a warehouse folder where it runs
    builder = SparkSession.builder.config("spark.driver.memory", "6g")
    builder = builder.config("spark.sql.shuffle.partitions", 8).config("spark.ui.enabled", False)
    spark = builder.getOrCreate()
    spark.read.parquet(*files).groupBy(ROW).sum("amount").collect()
    start = time.perf_counter()
    count = {"tumult": tumult, "pipelinedp": pipelinedp}[sys.argv[1]](spark, files)
    print(time.perf_counter() - start, count)
