"""The executors' side of a scan: whatever Spark delivers, to raw cells under our names."""

import io
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import Literal, cast
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.compute as pc

from privopt.tables.arrays import as_text
from privopt.tables.cells import keys, without_rounded
from privopt.tables.columnar import Columnar
from privopt.tables.delimited import Delimited
from privopt.tables.jsonl import Json
from privopt.tables.layout import Part, Rows
from privopt.tables.numbers import marked_as_stored
from privopt.tables.spec import Column, RowError
from privopt.tables.storage import split_root

ORIGIN = "origin"
DAMAGED = "a file is damaged or cut short. Write it again."


@dataclass(frozen=True)
class Route:
    """How the rows from one origin arrive."""

    form: Literal["file", "lines", "columns"]
    columns: tuple[str, ...]  # of the scan's DataFrame
    part: Part

    def rows(self, batches: Iterator[pa.RecordBatch]) -> Iterator[Rows]:
        arrays = (batch.select(self.columns).columns for batch in batches)
        if self.form == "columns":
            return cast(Columnar, self.part.layout).rows(arrays)
        if self.form == "lines":
            layout = cast(Delimited | Json, self.part.layout)
            return layout.parse(layout.text.decoded(lines for (lines,) in arrays))
        return (rows for (files,) in arrays for file in files for rows in self._whole(file.as_py()))

    def _whole(self, content: bytes) -> Iterator[Rows]:
        try:
            yield from self.part.layout.read(io.BytesIO(content))
        except Exception:  # each format fails in its own way, and may quote a value
            raise _DamagedError from None


class _DamagedError(Exception):
    pass


@dataclass(frozen=True)
class Decoder:
    """Picklable. Raises RowError for a malformed public row, or for any damaged file."""

    table: str
    private: bool
    columns: tuple[Column, ...]
    mixed: frozenset[str]  # columns whose type differs between files, which all become text
    routes: dict[str, Route]  # by the path of a file, or by a group's number

    def __call__(self, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for origin, pieces in groupby(self._by_origin(batches), key=lambda piece: piece[0]):
            route = self.routes[origin]
            try:
                for rows in route.rows(batch for _, batch in pieces):
                    if rows.faults and not self.private:
                        raise RowError(self.table, {}, rows.faults[min(rows.faults)])
                    if len(rows.cells):
                        yield self.completed(rows, route.part)
            except _DamagedError:
                raise RowError(self.table, {}, DAMAGED) from None

    def _by_origin(self, batches: Iterator[pa.RecordBatch]) -> Iterator[tuple[str, pa.RecordBatch]]:
        for batch in batches:
            if len(self.routes) == 1:
                yield next(iter(self.routes)), batch
                continue
            runs, start = pc.run_end_encode(batch[ORIGIN]), 0
            for origin, end in zip(runs.values.to_pylist(), runs.run_ends.to_pylist(), strict=True):
                yield unquote(split_root(origin)[1]), batch.slice(start, end - start)
                start = end

    def completed(self, rows: Rows, part: Part) -> pa.RecordBatch:
        """The cells with their folders' values, in the table's own order and types."""
        constants, arrays = dict(part.constants), {}
        for column in self.columns:
            if column.name in rows.cells.schema.names:
                array = rows.cells[column.name]
            else:
                value = pa.scalar(constants.get(column.name), pa.string())
                array = pa.repeat(value, len(rows.cells))
            if column.exact:
                array = without_rounded(array)
            if column.name in self.mixed:
                array = keys(array) if column.type == "key" else _number_text(array)
            elif pa.types.is_signed_integer(array.type):
                array = array.cast(pa.int64())
            arrays[column.name] = array
        return pa.RecordBatch.from_pydict(arrays)


def _number_text(array: pa.Array) -> pa.Array:
    if pa.types.is_floating(array.type) or pa.types.is_decimal(array.type):
        return marked_as_stored(as_text(array))
    return as_text(array)
