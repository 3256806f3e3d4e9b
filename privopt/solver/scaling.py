"""Brings a program's numbers near 1, where solvers' absolute tolerances make sense.

Every factor is a power of two, so scaling and undoing it round nothing.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from privopt.exact import Floats, Ints
from privopt.solver.program import Program, entry_rows

_PASSES = 4
# Bounds within this many powers of two of each other suit the same scaling.
_SAME_SIZE = 12


@dataclass(frozen=True)
class Scaling:
    """Exponents of two: rows and the objective are multiplied by theirs, variables divided."""

    row: Ints
    column: Ints
    objective: int = 0

    def apply(self, program: Program) -> Program:
        """The scaled program, without its offset. A bound too large for a double turns infinite."""
        with np.errstate(over="ignore"):
            return replace(
                program,
                cost=np.ldexp(program.cost, self.column + self.objective),
                matrix=_scaled(program.matrix, self.row, self.column),
                row_lower=np.ldexp(program.row_lower, self.row),
                row_upper=np.ldexp(program.row_upper, self.row),
                lower=np.ldexp(program.lower, -self.column),
                upper=np.ldexp(program.upper, -self.column),
                quadratic=_scaled(program.quadratic, self.column + self.objective, self.column),
                offset=0.0,
            )

    def original_x(self, x: Floats) -> Floats:
        return np.ldexp(x, self.column)

    def original_duals(self, duals: Floats) -> Floats:
        return np.ldexp(duals, self.row - self.objective)


def scalings(program: Program) -> list[Scaling]:
    """Scalings to try, the likeliest first.

    All balance the matrix alike. They differ in the size that they expect of x: that of the median
    bound and then, where bounds differ widely, that of the smallest and of the largest.
    """
    balanced = balance(program.matrix)
    sizes = np.concatenate(
        [
            *(_exponents(bound, balanced.row) for bound in (program.row_lower, program.row_upper)),
            *(_exponents(bound, -balanced.column) for bound in (program.lower, program.upper)),
        ]
    )
    typical = _median(sizes)
    extremes = (int(sizes.min(initial=typical)), int(sizes.max(initial=typical)))
    return [
        _with_objective(program, balanced.row - size, balanced.column + size)
        for size in (typical, *(size for size in extremes if abs(size - typical) > _SAME_SIZE))
    ]


def fitted(scaling: Scaling, program: Program, x: Floats, *, resize: bool) -> Scaling:
    """The scaling in which the objective's slope is about 1 at a non-zero x.

    Prohibitive costs can set the median, and hide the differences between those that matter.
    `resize` also makes the largest of x about 1.
    """
    size = int(_exponents(x, -scaling.column).max())
    slope = int(np.frexp(program.objective_size(x))[1]) - size
    if resize:
        return Scaling(scaling.row - size, scaling.column + size, -slope - size)
    return Scaling(scaling.row, scaling.column, -slope)


def balance(matrix: sparse.csr_array) -> Scaling:
    """Geometric scaling: in each row and column, the extreme entries multiply to about 1."""
    height, width = matrix.shape
    is_entry = matrix.data != 0
    rows, columns = entry_rows(matrix)[is_entry], matrix.indices[is_entry]
    logs = np.log2(np.abs(matrix.data[is_entry]))
    column = np.zeros(width)
    for _ in range(_PASSES):
        row = -_midrange(rows, logs + column[columns], height)
        column = -_midrange(columns, logs + row[rows], width)
    return Scaling(np.rint(row).astype(np.int64), np.rint(column).astype(np.int64))


def _with_objective(program: Program, row: Ints, column: Ints) -> Scaling:
    """Adds the factor that makes the median slope of the objective about 1."""
    linear = _exponents(program.cost, column)
    curved = _exponents(program.quadratic.diagonal(), 2 * column)
    return Scaling(row, column, -_median(np.concatenate([linear, curved])))


def _midrange(group: Ints, values: Floats, groups: int) -> Floats:
    """Halfway between each group's least and greatest value; 0 for an empty group."""
    least, greatest = np.full(groups, 1e9), np.full(groups, -1e9)
    np.minimum.at(least, group, values)
    np.maximum.at(greatest, group, values)
    midrange: Floats = (least + greatest) / 2
    return midrange


def _exponents(numbers: Floats, scale: Ints) -> Ints:
    """The binary exponents that the finite, non-zero numbers have once scaled."""
    exponents: Ints = (np.frexp(numbers)[1] + scale)[np.isfinite(numbers) & (numbers != 0)]
    return exponents


def _median(exponents: Ints) -> int:
    return int(np.sort(exponents)[(len(exponents) - 1) // 2]) if len(exponents) else 0


def _scaled(matrix: sparse.csr_array, row: Ints, column: Ints) -> sparse.csr_array:
    data = np.ldexp(matrix.data, row[entry_rows(matrix)] + column[matrix.indices])
    return sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)
