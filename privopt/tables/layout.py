"""What every format turns into: rows of raw cells under our column names."""

import datetime
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from typing import BinaryIO, Protocol, Self

import numpy as np
import pyarrow as pa

from privopt.exact import Ints
from privopt.tables.cells import SPACES, number_key
from privopt.tables.header import Request
from privopt.tables.notation import unambiguous
from privopt.tables.spec import Column

BATCH_ROWS = 10_000
BLANKS = SPACES + "\x1a"  # DOS ends a file with Ctrl-Z
# Capitalised, as spreadsheets write them: a variable named "total" is an ordinary key.
TOTAL_WORDS = "Total|TOTAL|Grand [Tt]otal|GRAND TOTAL|Sub-?[Tt]otal|SUBTOTAL|Sum|SUM|Gesamt"
TOTAL_LABEL = re.compile(rf"(?:{TOTAL_WORDS})(?:s|S|e|me|summe)? ?:?")
TOTAL_FAULT = (
    "this looks like a row of totals. Remove it, or set `totals: skip` or `totals: keep` "
    "for this table."
)


@dataclass(frozen=True)
class Rows:
    """Some rows of a file. A malformed row has null cells and a fault, which quotes no value."""

    cells: pa.RecordBatch
    numbers: Ints  # from 1, as an editor shows them
    faults: dict[int, str] = field(default_factory=dict)  # by row number


class Layout(Protocol):
    """All that was learnt from a file's header. Hashable, picklable and free of records."""

    @property
    def types(self) -> dict[str, pa.DataType]:
        """The type of each column of ours that the file has."""

    def read(self, stream: BinaryIO) -> Iterator[Rows]:
        """The whole file, without Spark and without its empty rows."""


@dataclass(frozen=True)
class Part:
    """One file of a table."""

    path: str
    size: int  # roughly, once unpacked
    layout: Layout
    constants: tuple[tuple[str, str | None], ...] = ()  # columns given by partition folders
    splits: bool = False  # whether several tasks can share it


class Numeral(str):
    """A number that the file stored as a number, with the digits that it had there."""


def cell_text(value: object, *, is_key: bool = False) -> str | None:
    """A cell of a workbook, a JSON object or a pandas column, as text that means the same."""
    if value is None or (isinstance(value, float | np.floating) and math.isnan(value)):
        return None
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, Numeral | float | np.floating | Decimal):
        return number_key(str(value)) if is_key else unambiguous(str(value))
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    text = str(value)
    return text if text.isascii() else text.encode(errors="backslashreplace").decode()


Picked = list[str | None] | str  # a row's cells of ours, or its fault


def gathered(names: Sequence[str], picked: Iterable[tuple[int, Picked | None]]) -> Rows:
    """Numbered rows as one batch, leaving out those that are None."""
    kept = [(number, row) for number, row in picked if row is not None]
    nulls = [None] * len(names)
    cells = [nulls if isinstance(row, str) else row for _, row in kept]
    columns = [pa.array([row[index] for row in cells], pa.string()) for index in range(len(names))]
    return Rows(
        pa.RecordBatch.from_arrays(columns, list(names)),
        np.array([number for number, _ in kept], np.int64),
        {number: row for number, row in kept if isinstance(row, str)},
    )


def merged(bulk: Rows, others: Rows) -> Rows:
    """Rows that were read in bulk and rows that were read one by one, in the file's order."""
    numbers = np.concatenate([bulk.numbers, others.numbers])
    order = np.argsort(numbers, kind="stable")
    both = map(pa.concat_arrays, zip(bulk.cells.columns, others.cells.columns, strict=True))
    cells = pa.RecordBatch.from_arrays(list(both), others.cells.schema.names)
    return Rows(cells.take(order), numbers[order], others.faults)


def is_blank(cell: object) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip(BLANKS))


@dataclass(frozen=True)
class Grid:
    """Where our columns are in the rows of a sheet or a delimited file."""

    positions: tuple[tuple[Column, int], ...]
    totals: str

    @classmethod
    def under(cls, header: Sequence[str], request: Request) -> Self:
        if request.spec.header is False:
            header = [str(position + 1) for position in range(len(header))]
        return cls(tuple(request.positions(header, certain=False).items()), request.spec.totals)

    @property
    def names(self) -> list[str]:
        return [column.name for column, _ in self.positions]

    def pick(self, row: Sequence[object]) -> Picked | None:
        """A row's cells of ours, its fault, or None to skip it."""
        first = next((place for place, cell in enumerate(row) if not is_blank(cell)), None)
        if first is None:
            return None
        if self.totals != "keep" and self._is_total(row, first):
            return None if self.totals == "skip" else TOTAL_FAULT
        return [
            cell_text(row[place], is_key=column.type == "key") if place < len(row) else None
            for column, place in self.positions
        ]

    def _is_total(self, row: Sequence[object], first: int) -> bool:
        """A firm may be named Total, but then its row has other keys."""
        return bool(TOTAL_LABEL.fullmatch(str(row[first]).strip())) and all(
            place == first or place >= len(row) or is_blank(row[place])
            for column, place in self.positions
            if column.type == "key"
        )
