"""A Dataset that is a Spark DataFrame."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from privopt.engine.exchange import PIECES
from privopt.engine.interface import Task, WritingTask
from privopt.engine.spark.ahead import computed_ahead
from privopt.engine.spark.arrow import ddl, from_arrow, to_arrow
from privopt.engine.spark.cache import cached
from privopt.engine.spark.partitions import partitioned_by_bucket
from privopt.engine.spark.writing import write_parquet


@dataclass(frozen=True)
class SparkDataset:
    frame: DataFrame
    runs_ahead: bool = False  # whether the next task should; see ahead.py
    ahead: tuple[DataFrame, ...] = ()  # the results of those that do

    @classmethod
    def of(cls, spark: SparkSession, table: pa.Table) -> "SparkDataset":
        return cls(from_arrow(spark, table))

    def map(self, task: Task, schema: pa.Schema = PIECES) -> "SparkDataset":
        mapped = self.frame.mapInArrow(lambda batches: task(iter(batches)), ddl(schema))
        return SparkDataset(mapped, ahead=(mapped,) if self.runs_ahead else self.ahead)

    def select(self, *columns: str) -> "SparkDataset":
        return replace(self, frame=self.frame.select(*columns))

    def union(self, other: "SparkDataset") -> "SparkDataset":
        return SparkDataset(self.frame.union(other.frame), ahead=self.ahead + other.ahead)

    def shuffle(self, partitions: int) -> "SparkDataset":
        spread = partitioned_by_bucket(self.frame, partitions)
        return SparkDataset(spread.sortWithinPartitions("bucket"), ahead=self.ahead)

    @contextmanager
    def kept(self) -> Iterator["SparkDataset"]:
        """Nothing runs ahead, since its failure would be raised by the block's start."""
        whole = SparkDataset(self.frame)
        with cached(self.frame) as is_cached:
            # Without a cache, the driver holds the rows.
            yield whole if is_cached else self.of(self.frame.sparkSession, whole.collect())

    def collect(self) -> pa.Table:
        with computed_ahead(self.ahead):
            return to_arrow(self.frame)

    def write_parquet(self, task: WritingTask, schema: pa.Schema, folder: str) -> list[bytes]:
        with computed_ahead(self.ahead):
            return write_parquet(self.frame, task, schema, folder)
