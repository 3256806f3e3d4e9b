"""A public table of numbers with a column for each name, such as the returns of assets."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa

from privopt.errors import InputError
from privopt.exact import Floats
from privopt.tables import jsonl, workbook
from privopt.tables.arrays import flat, is_valid
from privopt.tables.cells import CellError, checked_numbers, keys
from privopt.tables.columnar import file_batches, file_schema, from_pandas
from privopt.tables.files import format_of, preferred_delimiter, reading
from privopt.tables.frames import is_spark_frame
from privopt.tables.header import Request, folded
from privopt.tables.layout import TOTAL_FAULT, TOTAL_LABEL, cell_text, is_blank
from privopt.tables.notation import NumberStyle, decided, readings
from privopt.tables.sniff import split_rows, top_rows
from privopt.tables.spec import Column, Mark
from privopt.tables.storage import File, Storage
from privopt.tables.table import marked
from privopt.tables.text import ENCODING_FAULT, Text

Numbered = list[tuple[int, list[str | None]]]

_PERIOD_NAMES = re.compile(
    r"|date|datum|datetime|time|timestamp|period|day|week|month|quarter|year|index|unnamed:0"
    r"|indexlevel0|c0"
)
_SUMMARY_LABEL = re.compile(r"(average|mean|median|std\.? ?dev\.?|stdev|variance):?", re.IGNORECASE)
_NOT_A_NUMBER = re.compile(r"#.*|n/?a|nan|null|none|-?inf|-+", re.IGNORECASE)


@dataclass(frozen=True)
class _Cells:
    names: list[str] | None  # None without a header
    columns: list[pa.Array]
    rows: Sequence[int]
    presumed: Mark = "."


def from_files(storage: Storage, files: list[tuple[File, Request]]) -> tuple[list[str], Floats]:
    """The names and the numbers. Several files give their rows in turn, matched by name."""
    names: list[str] = []
    blocks = []
    for file, request in files:
        with reading(storage, file.path, request) as stream:
            cells = _read(stream, file.path, request)
        if len(cells.rows) or len(files) == 1:
            found, values = _numbers(cells, request)
            names = names or found
            if set(found) != set(names):
                odd = min(set(found) ^ set(names))
                raise request.error(f'the files of this table disagree on the column "{odd}"')
            blocks.append(values[:, [found.index(name) for name in names]])
    if not blocks:
        raise files[0][1].error("there are no rows of numbers")
    return names, np.vstack(blocks)


def from_frame(frame: Any, request: Request) -> tuple[list[str], Floats]:
    if is_spark_frame(frame):
        table = frame.toArrow()
        names, columns = table.column_names, [flat(column) for column in table.columns]
    else:
        names = [str(name) for name in frame.columns]
        columns = [from_pandas(series, is_key=False) for _, series in frame.items()]
    return _numbers(
        _Cells(names, columns, range(1, max(map(len, columns), default=0) + 1)), request
    )


def _read(stream: BinaryIO, path: str, request: Request) -> _Cells:
    spec, kind = request.spec, format_of(stream, path, request)
    if kind == "parquet" or kind == "orc":
        schema = file_schema(stream, kind)
        table = pa.Table.from_batches(file_batches(stream, kind, schema.names), schema)
        return _Cells(schema.names, list(map(flat, table.columns)), range(1, len(table) + 1))
    if kind == "xlsx":
        with workbook.opened(stream) as book:
            for sheet in workbook.candidate_sheets(book, request):
                rows = [[cell_text(cell) for cell in row] for row in workbook.sheet_rows(sheet)]
                if any(_count_numbers(row) for row in rows):
                    return _under_header(list(enumerate(rows, 1)), request)
        return _Cells(None, [], [])
    text = Text.sniff(stream, spec.encoding)
    if kind == "json" or kind == "jsonl":
        return _from_objects(list(jsonl.items(stream, text, is_array=kind == "json")), request)
    tried = top_rows(stream, text, spec, preferred_delimiter(kind))
    # "0,1;0,2" splits at commas too, but then not into numbers alone.
    dialect = max(tried, key=lambda each: _tidiness([row.cells or [] for row in tried[each]]))
    split: Numbered = []
    for number, line, cells in split_rows(text.lines(stream), dialect, spec):
        if cells is None:
            raise _fault(request, number, "a quote is not closed." if line else ENCODING_FAULT)
        split.append((number, list(cells)))
    return replace(_under_header(split, request), presumed="," if dialect.delimiter == ";" else ".")


def _tidiness(rows: list[list[str]]) -> float:
    """How many rows a delimiter splits evenly; none if that leaves no numbers."""
    rows = [row for row in rows if not all(map(is_blank, row))]
    width = len(rows[-1]) if rows else 0
    alike = [row for row in rows if len(row) == width]
    stray = sum(bool(re.search(r"\d[;|\t]|[;|\t]-?\d", cell)) for row in alike[-5:] for cell in row)
    numeric = any(_count_numbers(row) for row in alike[-5:])
    return len(alike) * (numeric and not stray)


def _from_objects(items: list[tuple[int, jsonl.Item]], request: Request) -> _Cells:
    objects = {}
    for number, item in items:
        if isinstance(item, str):
            raise _fault(request, number, item)
        if item and len(dict(item)) < len(item):
            raise _fault(request, number, "a name is given twice. Remove one.")
        if item:
            objects[number] = dict(item)
    names = list(dict.fromkeys(name for each in objects.values() for name in each))
    cells = [[cell_text(each.get(name)) for each in objects.values()] for name in names]
    return _Cells(names, [pa.array(column, pa.string()) for column in cells], list(objects))


def _count_numbers(row: Sequence[str | None]) -> int:
    return sum(bool(cell and readings(cell, percent=True)) for cell in row)


def _under_header(rows: Numbered, request: Request) -> _Cells:
    """The header is the last row of names above the first row of numbers."""
    rows = [(number, row) for number, row in rows if not all(map(is_blank, row))]
    pinned = request.spec.header
    if pinned is None:
        start = next((index for index, (_, row) in enumerate(rows) if _is_data(row)), len(rows))
        body = rows[start:]
        most = max((_count_numbers(row) for _, row in body[:5]), default=0)
        titles = [row for _, row in rows[:start] if sum(not is_blank(cell) for cell in row) >= most]
        header = titles[-1] if titles else None
        if header is None and len(body) > 1 and _are_codes(body[0][1], body[1][1]):
            raise request.error(
                f"row {body[0][0]} could hold names or numbers",
                f"Say which with `header: {body[0][0]}` or `header: false`",
            )
    else:
        at = rows[0][0] if pinned is True and rows else pinned
        header, body = dict(rows).get(at), [(number, row) for number, row in rows if number > at]
        if pinned and header is None:
            raise request.error(f"row {at} is empty", "Correct `header`")
    body = [(number, row) for number, row in body if row != header]
    cells = list(zip_longest(header or [], *(row for _, row in body)))
    names = [(column[0] or "").removesuffix("e0") for column in cells] if header else None
    columns = [pa.array(column[1:], pa.string()) for column in cells]
    return _Cells(names, columns, [number for number, _ in body])


def _is_data(row: Sequence[str | None]) -> bool:
    """Whether numbers, or marks for missing ones, fill most of a row after its label."""
    filled = [cell.strip() for cell in row if cell and not is_blank(cell)]
    numbers = _count_numbers(filled) + sum(bool(_NOT_A_NUMBER.fullmatch(cell)) for cell in filled)
    dated = bool(re.match(r"\d+[-/.]\d+[-/.]\d+", filled[0])) and len(filled) > 1
    return dated or (numbers > 0 and 2 * numbers >= len(filled))


def _are_codes(first: Sequence[str | None], second: Sequence[str | None]) -> bool:
    """Whether a first row of distinct whole numbers, as tickers in Tokyo are, stands out."""

    def fractions(row: Sequence[str | None]) -> int:
        return sum(bool(cell and re.search("[.,%]", cell)) for cell in row)

    return not fractions(first) and fractions(second) > 0 and len(set(first)) > 1


def _numbers(cells: _Cells, request: Request) -> tuple[list[str], Floats]:
    if request.spec.columns:
        raise request.error("every column is read under its own name", "Remove `columns`")
    texts = [keys(column) for column in cells.columns]
    names = keys(pa.array(cells.names or [""] * len(texts), pa.string())).fill_null("").to_pylist()
    used = [
        place for place, text in enumerate(texts) if text.null_count < len(text) or names[place]
    ]
    if not used or not len(cells.rows):
        raise request.error("there are no rows of numbers")
    keep = np.logical_or.reduce([is_valid(texts[place]) for place in used])
    labels = [
        place
        for place in used
        if _labels_periods(names[place] if cells.names else None, texts[place], place == used[0])
    ]
    for place in labels:
        keep &= ~_summaries(texts[place], cells.rows, request)
    used = [place for place in used if place not in labels]
    if not used:
        raise request.error("there are no columns of numbers")
    if cells.names is None:
        names = {place: str(count) for count, place in enumerate(used, 1)}
    chosen = [names[place] for place in used]
    if "" in chosen:
        raise request.error(f"column {used[chosen.index('')] + 1} has numbers but no name. Name it")
    if repeated := [name for name in chosen if chosen.count(name) > 1]:
        raise request.error(f'two columns are named "{repeated[0]}". Rename or remove one')
    columns = [cells.columns[place].filter(keep) for place in used]
    style = NumberStyle(request.spec.decimal, cells.presumed, percent=True)
    style = decided(style, (cell for column in columns[:20] for cell in marked(column)))
    values = []
    for name, column in zip(chosen, columns, strict=True):
        try:
            values.append(checked_numbers(column, Column(name, "number"), style))
        except CellError as error:
            raise _fault(request, np.array(cells.rows)[keep][error.index], error.message) from None
    return chosen, np.column_stack(values)


def _labels_periods(name: str | None, text: pa.Array, is_first: bool) -> bool:
    """Whether a column names the rows: it holds dates, or it comes first and is no return."""
    cells = text.drop_null().to_pylist() if is_first else text.drop_null()[:5].to_pylist()
    dates = sum(bool(re.match(r"\d{1,4}([-/.])\w{1,3}\1\d{1,4}", cell)) for cell in cells)
    if 2 * dates > len(cells) or (is_first and cells and not _count_numbers(cells)):
        return True
    is_whole = all(re.fullmatch(r"\d+", cell) or not readings(cell) for cell in cells)
    if name is None:
        # 20240131, or 1, 2, 3: returns do not climb in whole steps.
        steps = [int(cell) for cell in cells if cell.isdecimal()]
        return (
            is_first and is_whole and len(steps) > 2 and sorted(set(steps)) in (steps, steps[::-1])
        )
    # DAY and TIME are tickers too, so the name alone does not settle it.
    by_name = _PERIOD_NAMES.fullmatch(folded(name)) and (is_first or name != "")
    return bool(by_name) and (is_whole or folded(name) in ("date", "datum"))


def _summaries(labels: pa.Array, rows: Sequence[int], request: Request) -> Any:
    """Which rows to skip as totals or averages."""
    found = np.array(
        [
            bool(TOTAL_LABEL.fullmatch(label) or _SUMMARY_LABEL.fullmatch(label))
            for label in labels.fill_null("").to_pylist()
        ]
    )
    if found.any() and request.spec.totals == "refuse":
        raise _fault(request, rows[int(found.argmax())], TOTAL_FAULT)
    return found & (request.spec.totals == "skip")


def _fault(request: Request, row: int, message: str) -> InputError:
    return InputError(f"{request.label}, row {row}: {message}")
