"""The driver's side of a scan: which of Spark's readers delivers each file.

Spark only moves bytes and typed columns. It parses and casts nothing, so no value can fail a task
or reach a log, whatever the session's settings are.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import cast
from urllib.parse import quote

import pyarrow as pa
from pyspark.sql import Column, DataFrame, DataFrameReader, SparkSession
from pyspark.sql import functions as F

from privopt.tables.columnar import Columnar, spark_type
from privopt.tables.decode import ORIGIN, Form, Route
from privopt.tables.delimited import Delimited
from privopt.tables.layout import Layout, Part
from privopt.tables.storage import Storage, local_path, split_root

_BLOCK = 1 << 22
_SLICE_BYTES = 1 << 24


@dataclass(frozen=True)
class _Feed:
    """Files that one reader delivers. The frame has their path, then the payload."""

    form: Form
    frame: DataFrame
    parts: Sequence[Part]
    by_file: bool = False  # whether the executors must tell the files apart


def scan_files(
    spark: SparkSession, storage: Storage, parts: Sequence[Part], split_from: int
) -> tuple[DataFrame, dict[str, Route]]:
    """One DataFrame for all the files, and how to decode each origin in it."""
    groups: dict[Layout | None, list[Part]] = defaultdict(list)
    sliced = []
    for part in parts:
        is_columnar = isinstance(part.layout, Columnar)
        if is_columnar and local_path(part.path):
            sliced.append(part)
        else:
            is_split = part.splits and (is_columnar or part.size >= split_from)
            groups[part.layout if is_split else None].append(part)
    feeds = [_feed(spark, storage, layout, group) for layout, group in groups.items()]
    if sliced:
        feeds.append(_slices(spark, sliced))
    frames, routes = [], {}
    for number, feed in enumerate(feeds):
        group = feed.parts
        names = tuple(f"{number}_{index}" for index in range(len(feed.frame.columns) - 1))
        frame = feed.frame.toDF(ORIGIN, *names)
        if feed.by_file or len({(part.layout, part.constants) for part in group}) > 1:
            origins = {split_root(part.path)[1]: part for part in group}
        else:  # a path on every row would cost more than the row itself
            origins, frame = {str(number): group[0]}, frame.withColumn(ORIGIN, F.lit(str(number)))
        frames.append(frame)
        for origin, part in origins.items():
            routes[origin] = Route(feed.form, names, replace(part, path=""))
    frame = reduce(lambda left, right: left.unionByName(right, allowMissingColumns=True), frames)
    return frame.drop(ORIGIN) if len(routes) == 1 else frame, routes


def _slices(spark: SparkSession, parts: list[Part]) -> _Feed:
    """Tasks open local Parquet and ORC themselves: twice as fast as Spark's rows to Arrow."""
    slices = []
    for part in parts:
        path, count = split_root(part.path)[1], part.size // _SLICE_BYTES + 1
        slices += [(quote(path), path, index, count) for index in range(count)]
    table = pa.table(list(zip(*slices, strict=True)), [ORIGIN, "path", "index", "slices"])
    return _Feed("slices", spark.createDataFrame(table), parts)


def _feed(spark: SparkSession, storage: Storage, layout: Layout | None, parts: list[Part]) -> _Feed:
    reader, paths = _reader(spark, [storage.for_spark(part.path) for part in parts])
    if layout is None:
        files = reader.format("binaryFile").load(paths)
        return _Feed("file", files.select(_path(), "content"), parts)
    if isinstance(layout, Columnar):
        fields = [(_quoted(name), spark_type(kind)) for _, name, kind in layout.fields]
        reader.schema(", ".join(f"{name} {kind}" for name, kind in fields))
        columns = reader.format(layout.container).load(paths)
        return _Feed("columns", columns.select(_path(), *(name for name, _ in fields)), parts)
    text = reader.text(paths)
    line = F.col("value").cast("binary").alias("line")
    if not isinstance(layout, Delimited) or not _may_span_lines(text, layout, parts, storage):
        return _Feed("lines", text.select(_path(), line), parts)
    position = F.struct("_metadata.file_block_start", F.monotonically_increasing_id())
    lines = text.select(_path(), line, position.alias("position"))
    in_order = lines.repartition(len(parts), ORIGIN).sortWithinPartitions(ORIGIN, "position")
    return _Feed("lines", in_order.drop("position"), parts, by_file=True)


def _reader(spark: SparkSession, paths: list[str]) -> tuple[DataFrameReader, list[str]]:
    """A reader, and the paths as it must get them to read exactly these files."""
    reader = spark.read.options(
        recursiveFileLookup=True,  # the name=value folders are already read
        ignoreCorruptFiles=False,  # a session that skips files would lose records in silence
        ignoreMissingFiles=False,
        datetimeRebaseMode="CORRECTED",  # else an ancient date fails its task
    )
    has_colon = any(":" in split_root(path)[1] for path in paths)
    if has_colon:
        # Hadoop cannot name the checksum of such a file, so it must not look for one.
        reader.option("fs.file.impl", "org.apache.hadoop.fs.RawLocalFileSystem")
        reader.option("fs.file.impl.disable.cache", True)
    escaped = [re.sub(r"[\\*?\[\]{}]", r"\\\g<0>", path) for path in paths]
    # With patterns off, Spark lists all paths again for each that looks like one. With them on,
    # it fails on a colon, and logs a stack trace for a lone escaped path.
    if escaped != paths and len(paths) > 1 and not has_colon:
        return reader, escaped
    return reader.option("__globPaths__", False), paths


def _path() -> Column:
    return F.col("_metadata.file_path").alias(ORIGIN)


def _quoted(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def _may_span_lines(
    text: DataFrame, layout: Delimited, parts: list[Part], storage: Storage
) -> bool:
    """Whether a file must reach one task in order, to be read as it would be whole."""
    if layout.multiline is not None:
        return layout.multiline
    # Searching a local file for one byte takes a small part of the time of a Spark job.
    searchable = layout.text.compression is None and all(local_path(part.path) for part in parts)
    if searchable and not any(_has_quote(storage, part.path) for part in parts):
        return False
    line = F.col("value")
    return not text.where(line.contains('"') & line.rlike(layout.dialect.may_open_quote)).isEmpty()


def _has_quote(storage: Storage, path: str) -> bool:
    with storage.open(path) as file:
        return any(b'"' in block for block in iter(lambda: file.read(_BLOCK), b""))


def scan_frame(frame: DataFrame, part: Part) -> tuple[DataFrame, dict[str, Route]]:
    """The same for a DataFrame that holds just the layout's fields."""
    names = tuple(cast(Columnar, part.layout).types)
    return frame.toDF(*names), {"": Route("columns", names, part)}
