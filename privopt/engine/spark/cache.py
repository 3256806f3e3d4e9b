"""Spark's cache, where there is one."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from pyspark import StorageLevel
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame


@contextmanager
def cached(
    frame: DataFrame, level: StorageLevel = StorageLevel.MEMORY_AND_DISK_DESER
) -> Iterator[bool]:
    """Caches the frame while the block runs. False on Databricks' serverless, which cannot."""
    with ExitStack() as stack:
        try:
            frame.persist(level)
            stack.callback(_release, frame)
            is_cached = True
        except PySparkException as error:
            if "NOT_SUPPORTED" not in str(error):
                raise
            is_cached = False
        yield is_cached


def _release(frame: DataFrame) -> None:
    with suppress(PySparkException):  # a lost server must not hide the first failure
        frame.unpersist()
