"""The grammar of delimited text: cells, quotes, and rows that span lines."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from privopt.exact import Mask
from privopt.tables.arrays import as_mask, text_buffers
from privopt.tables.spec import Mark
from privopt.tables.text import Lines

MOST_LINES_IN_A_ROW = 200

_INSIDE = '(?:[^"]|"")*'


def has_quotes(text: pa.Array) -> bool:
    return bool((text_buffers(text)[0] == ord('"')).any())


def matches(text: pa.Array, pattern: str) -> Mask:
    return as_mask(pc.match_substring_regex(text, pattern))


@dataclass(frozen=True)
class Dialect:
    """RFC 4180 with any delimiter. Spaces may surround quotes; a quote mid-cell is a character."""

    delimiter: str

    @property
    def escaped(self) -> str:
        """The delimiter, for a pattern in Python, RE2 or Java."""
        return rf"\x{ord(self.delimiter):02x}"

    @property
    def presumed_mark(self) -> Mark:
        """Spreadsheets set off cells with semicolons where the comma is the decimal mark."""
        return "," if self.delimiter == ";" else "."

    @property
    def may_open_quote(self) -> str:
        """A Java pattern that is found in every line that ends inside a quoted cell."""
        return rf'(?:^\uFEFF*|{self.escaped}) *+"(?:[^"]++|"")*+\z'

    def split(self, row: str, *, backslashes: bool = False) -> list[str] | None:
        """A row's cells, or None if its quotes do not close. Spark escapes with `backslashes`."""
        if '"' not in row:
            return row.split(self.delimiter)
        pattern = _cell_pattern(self.escaped, backslashes)
        cells, position = [], 0
        while position <= len(row):
            cell = pattern.match(row, position)
            if cell is None:
                return None
            if cell["quoted"] is None:
                cells.append(cell["bare"])
            elif backslashes:
                cells.append(re.sub(r'\\([\\"])', r"\1", cell["quoted"]))
            else:
                cells.append(cell["quoted"].replace('""', '"'))
            position = cell.end() + 1
        return cells

    def strictly_quoted(self, rows: pa.Array) -> Mask:
        """Which rows have quotes only around whole cells, so that every parser agrees on them."""
        cell = f'(?:"{_INSIDE}"|[^"{self.escaped}]*)'
        return matches(rows, f"^{cell}(?:{self.escaped}{cell})*$")

    def widths(self, rows: pa.Array) -> pa.Array:
        """The number of cells in each strictly quoted row."""
        unquoted = pc.replace_substring_regex(rows, '"[^"]*"', "") if has_quotes(rows) else rows
        return pc.add(pc.count_substring(unquoted, self.delimiter), 1)

    def joined(self, chunks: Iterator[Lines], fits: Callable[[str], bool]) -> Iterator[Lines]:
        """The lines, with those that a quoted cell spans made one if the result `fits`.

        Otherwise they stay apart, so a stray quote spoils its own line and no other.
        """
        held = None
        for lines in chunks:
            if held is not None:
                text = pa.concat_arrays([held.text, lines.text])
                lines = Lines(text, np.concatenate([held.numbers, lines.numbers]))
            done, held = self._join(lines, fits, last=False)
            yield done
        if held is not None:
            yield self._join(held, fits, last=True)[0]

    def _join(
        self, lines: Lines, fits: Callable[[str], bool], *, last: bool
    ) -> tuple[Lines, Lines | None]:
        """The rows that end in these lines, and the lines to hold for the next chunk."""
        if not has_quotes(lines.text) or not (opens := self._left_open(lines.text)).any():
            return lines, None
        inside = pc.binary_join_element_wise('"', lines.text, "")
        ends = np.flatnonzero(~self._left_open(inside))
        text, keep, held = lines.text.to_pylist(), np.ones(len(opens), bool), None
        for start in np.flatnonzero(opens):
            if not keep[start]:
                continue
            end = next(iter(ends[np.searchsorted(ends, start, "right") :]), len(text))
            if end - start >= MOST_LINES_IN_A_ROW:
                continue
            if end == len(text) and not last:
                keep[start:], held = False, Lines(lines.text[start:], lines.numbers[start:])
            elif end < len(text) and text[end] and fits(row := "\n".join(text[start : end + 1])):
                text[start], keep[start + 1 : end + 1] = row, False
        return Lines(pa.array(text, pa.string()).filter(keep), lines.numbers[keep]), held

    def _left_open(self, text: pa.Array) -> Mask:
        cell = f' *(?:"{_INSIDE}" *|[^" {self.escaped}][^{self.escaped}]*)?'
        return matches(text, f'^(?:{cell}{self.escaped})* *"{_INSIDE}$')


@cache
def _cell_pattern(delimiter: str, backslashes: bool) -> re.Pattern[str]:
    inside = r'(?:[^"\\]|\\.)*+' if backslashes else '(?:[^"]++|"")*+'
    return re.compile(
        rf'(?: *"(?P<quoted>{inside})" *|(?! *")(?P<bare>[^{delimiter}]*))(?={delimiter}|\Z)', re.S
    )
