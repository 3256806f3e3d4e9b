"""Tables that the caller hands over: Spark and pandas DataFrames, and catalog tables."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from privopt.tables.columnar import Columnar, from_pandas, with_named_index
from privopt.tables.header import Request
from privopt.tables.layout import Part
from privopt.tables.table import FrameTable

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

_UNKNOWN_SIZE = 1 << 28
_LARGEST_CREDIBLE_SIZE = 1 << 46  # Spark's guess for a join or an RDD is far above this


def is_spark_frame(frame: object) -> bool:
    return hasattr(type(frame), "mapInArrow")


def catalog_frame(spark: "SparkSession", request: Request) -> "DataFrame":
    from pyspark.errors import PySparkException

    try:
        frame = spark.table(request.spec.table or "")
        frame.schema  # noqa: B018 (Spark Connect resolves the name only now)
    except PySparkException as error:
        cause = str(error).strip().partition("\n")[0].partition(". ")[0].rstrip(".")
        raise request.error(f"Spark cannot open this table: {cause}", "Check `table`") from None
    return frame


def spark_table(frame: "DataFrame", request: Request) -> FrameTable:
    schema = pa.schema([(field.name, _arrow_type(field.dataType)) for field in frame.schema])
    layout = Columnar.of("frame", schema, request)
    # By position, since names may repeat or hold dots.
    numbered = frame.toDF(*(f"c{place}" for place in range(len(schema))))
    ours = numbered.select(*(f"c{schema.names.index(name)}" for name in layout.theirs))
    return FrameTable(request, Part("", _size(ours), layout), lambda: ours, iter(()))


def pandas_table(frame: Any, request: Request, spark: Callable[[], "SparkSession"]) -> FrameTable:
    frame = with_named_index(frame)
    names = [str(name) for name in frame.columns]
    positions = request.positions(names)
    arrays = {
        names[place]: from_pandas(frame.iloc[:, place], is_key=column.type == "key")
        for column, place in positions.items()
    }
    others = [(name, pa.null()) for name in names if name not in arrays]
    schema = pa.schema([*((name, array.type) for name, array in arrays.items()), *others])
    layout = Columnar.of("frame", schema, request)
    table = pa.table([arrays[name] for name in layout.theirs], list(layout.types))
    return FrameTable(
        request,
        Part("", table.nbytes, layout),
        lambda: spark().createDataFrame(table),
        layout.rows(iter([table.columns])),
    )


def _arrow_type(kind: Any) -> pa.DataType:
    from pyspark.sql.pandas.types import to_arrow_type

    try:
        return to_arrow_type(kind)
    except TypeError:  # char and varchar, which arrive as strings
        return pa.string()


def _size(frame: "DataFrame") -> int:
    if not hasattr(frame, "_jdf"):
        return _UNKNOWN_SIZE
    estimate = int(str(frame._jdf.queryExecution().optimizedPlan().stats().sizeInBytes()))
    return estimate if estimate < _LARGEST_CREDIBLE_SIZE else _UNKNOWN_SIZE
