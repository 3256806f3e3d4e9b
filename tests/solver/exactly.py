"""Checks in fractions that share no code with the product, and a seeded sampler."""

from fractions import Fraction

import numpy as np
from scipy import sparse

from privopt.solver.program import Program

INF = np.inf


def decimal(number):
    return Fraction(repr(float(number)))


def assert_feasible(program, x):
    """Variable bounds and exact rows under both readings of x; other rows to their tolerance."""
    matrix = program.matrix
    for read in (Fraction, decimal):
        values = [read(value) for value in x.tolist()]
        for value, double, lower, upper in zip(
            values, x, program.lower, program.upper, strict=True
        ):
            assert lower == double == upper or _within(value, lower, upper, 0)
        for row, (start, end) in enumerate(zip(matrix.indptr, matrix.indptr[1:], strict=False)):
            entries = zip(matrix.data[start:end], matrix.indices[start:end], strict=True)
            terms = [decimal(entry) * values[column] for entry, column in entries if x[column]]
            size = 0 if program.exact[row] else max([1, *map(abs, terms)])
            assert _within(sum(terms), program.row_lower[row], program.row_upper[row], size), row


def _within(value, lower, upper, size):
    def leeway(bound):
        return size and max(size, abs(decimal(bound))) / Fraction(10**9)

    return (lower == -INF or value >= decimal(lower) - leeway(lower)) and (
        upper == INF or value <= decimal(upper) + leeway(upper)
    )


def program(cost, rows, *, at_least=-INF, at_most=INF, lower=0, upper=INF, exact=True, **rest):
    width = len(cost)
    matrix = sparse.csr_array(np.array(rows, float).reshape(len(rows), width))
    return Program(
        cost=np.array(cost, float),
        matrix=matrix,
        row_lower=np.full(len(rows), at_least, float),
        row_upper=np.full(len(rows), at_most, float),
        exact=np.full(len(rows), exact),
        lower=np.full(width, lower, float),
        upper=np.full(width, upper, float),
        quadratic=sparse.csr_array(
            np.array(rest.pop("quadratic", np.zeros((width, width))), float)
        ),
        **rest,
    )


def seeded_sampler(seed):
    """Truncated discrete Laplace, as the difference of two geometric draws."""
    random = np.random.default_rng(seed)

    def sample(law, count):
        success = -np.expm1(-1 / law.scale)
        draws = np.empty(0, np.int64)
        while len(draws) < count:
            more = random.geometric(success, count) - random.geometric(success, count)
            draws = np.concatenate([draws, more[abs(more) <= law.shift]])
        return draws[:count]

    return sample


def loosest(law, count):
    return np.full(count, law.shift)


def tightest(law, count):
    return np.full(count, -law.shift)


def no_draw(law, count):
    raise AssertionError("noise was drawn")
