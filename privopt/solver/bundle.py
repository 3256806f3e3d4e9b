"""Whole problems, packed several to a Spark row so that no batch boundary can split one."""

import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pyarrow as pa

from privopt.exact import Ints
from privopt.solver.problem import Columns, Problem

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

Given = TypeVar("Given")
Found = TypeVar("Found")


@dataclass(frozen=True)
class Bundle:
    """`rows[k]` places problem k's private rows in the bundle's own list of them."""

    keys: list[str]
    problems: list[Problem]
    rows: list[Ints]
    # For an audit: each problem's published allocation, and published keys that name no problem.
    allocations: list[Columns] = field(default_factory=list)
    strays: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Bundles:
    """A cached frame with the columns `id` and `bundle`, and what the driver knows of each."""

    frame: "DataFrame"
    keys: dict[int, list[str]]
    rows: dict[int, Ints]  # places each bundle's list of private rows among all the job's
    size: int  # rows of the public tables

    def spread(self, per_row: Any) -> dict[int, Any]:
        """Each bundle's part of an array with an entry for every private row."""
        return {id_: per_row[rows] for id_, rows in self.rows.items()}

    def total(self, parts: Mapping[int, Any], rows: int) -> Any:
        """The reverse of `spread`, adding where bundles share a row."""
        total = np.zeros(rows)
        for id_, part in parts.items():
            total[self.rows[id_]] += part
        return total

    def map(
        self, work: Callable[[Bundle, Given], Found], given: Mapping[int, Given]
    ) -> dict[int, Found]:
        """Runs `work` on every bundle, in one Spark job."""
        shared = self.frame.sparkSession.sparkContext.broadcast(dict(given))

        def task(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for batch in batches:
                ids = batch["id"].to_pylist()
                found = [
                    pickle.dumps(work(pickle.loads(bundle.as_buffer()), shared.value[id_]))
                    for id_, bundle in zip(ids, batch["bundle"], strict=True)
                ]
                yield pa.record_batch({"id": batch["id"], "found": pa.array(found, pa.binary())})

        try:
            rows = self.frame.mapInArrow(task, "id long, found binary").collect()
        finally:
            shared.destroy()
        return {row.id: pickle.loads(row.found) for row in sorted(rows)}
