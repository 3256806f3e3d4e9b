"""From raw cells to amounts on known rows. No value can make this fail."""

from collections import Counter
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import pyarrow as pa

from privopt.exact import Mask, Wholes
from privopt.private.amounts import Amounts, in_steps
from privopt.problems.rows import ONLY_PROBLEM, RowIndex, constant
from privopt.tables.cells import keys
from privopt.tables.numbers import NumberStyle, exact_numbers

# What makes a record invalid: the column, and the cause in words.
Fault = tuple[str, str]
NO_INDIVIDUAL = ("individual", "is empty, a float too large to be exact, or in a malformed line")
BAD_AMOUNT = ("amount", "is empty, unreadable, not finite, or 1e38 or more")
AMBIGUOUS_AMOUNT = ("amount", "has a mark that could be for decimals or for thousands")
FAULTS = (NO_INDIVIDUAL, BAD_AMOUNT, AMBIGUOUS_AMOUNT)


@dataclass(frozen=True)
class Parsed:
    amounts: Amounts
    faults: Counter[Fault]
    unmatched: Mask  # valid records that name no row


@dataclass(frozen=True)
class RecordParser:
    """Public facts only. What it makes of a record depends on that record alone."""

    index: RowIndex
    sign: Wholes
    problem_column: str | None
    row_column: str | None
    unit: Fraction
    style: NumberStyle
    amount_per_record: float | None

    def parse(self, batch: pa.RecordBatch) -> Parsed:
        individual = batch["individual"]
        if not pa.types.is_integer(individual.type):
            individual = keys(individual).cast(pa.large_string())
        if self.amount_per_record is None:
            numbers = exact_numbers(batch["amount"], self.style)
        else:
            counted = pa.array(np.full(batch.num_rows, self.amount_per_record))
            numbers = exact_numbers(counted, self.style)
        named = individual.is_valid().to_numpy(zero_copy_only=False)
        valid = named & numbers.valid
        faults = {
            NO_INDIVIDUAL: ~named,
            BAD_AMOUNT: named & ~numbers.valid & ~numbers.ambiguous,
            AMBIGUOUS_AMOUNT: named & numbers.ambiguous,
        }

        row = self.index.find(*self.row_keys(batch))
        kept = valid & (row >= 0)
        digits, exponent = numbers.digits, numbers.exponent
        if not kept.all():
            individual, row, digits = individual.filter(kept), row[kept], digits[kept]
            exponent = exponent[kept] if isinstance(exponent, np.ndarray) else exponent
        whole, part = in_steps(digits * self.sign[row].astype(digits.dtype), exponent, self.unit)
        return Parsed(
            Amounts(individual, row, whole, part).narrowed(),
            Counter({fault: np.count_nonzero(found) for fault, found in faults.items()}),
            valid & ~kept,
        )

    def row_keys(self, batch: pa.RecordBatch) -> tuple[pa.Array, pa.Array]:
        return _keys(batch, self.problem_column, ONLY_PROBLEM), _keys(batch, self.row_column, "")


def _keys(batch: pa.RecordBatch, column: str | None, absent: str) -> pa.Array:
    if column is None:
        return constant(absent, batch.num_rows)
    cells = batch[column]
    if pa.types.is_null(cells.type):
        cells = cells.cast(pa.string())
    # Few keys are distinct, so only those are normalised.
    encoded = cells.dictionary_encode()
    return pa.DictionaryArray.from_arrays(encoded.indices, keys(encoded.dictionary), safe=False)
