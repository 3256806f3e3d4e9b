import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from privopt.mechanism.bounds import released_bounds
from tests.jobs import decimal

UNITS = st.sampled_from(["1", "0.01", "0.25", "1e-6", "3e-22", "1e-30", "500", "1e20"])
WHOLES = st.one_of(*(st.integers(-(10**digits), 10**digits) for digits in (3, 15, 18, 40)))
BASES = (
    st.just(0.0)
    | st.floats(-1e300, 1e300)
    | st.decimals(-(10**13), 10**13, places=2).map(float)
    | st.integers(-(10**16), 10**16).map(float)
)


def bounds_of(released, unit, base, worst_case=-math.inf):
    wholes = np.array(released, object if max(map(abs, released)) >= 2**62 else np.int64)
    return released_bounds(wholes, Fraction(unit), np.array(base, float), np.array(worst_case))


@settings(max_examples=400)
@given(st.lists(st.tuples(WHOLES, BASES), min_size=1, max_size=3), UNITS)
def test_a_bound_is_the_greatest_double_that_prints_as_no_more_than_the_exact_one(rows, unit):
    released, bases = zip(*rows, strict=True)
    for z, base, bound in zip(released, bases, bounds_of(released, unit, bases), strict=True):
        exact = decimal(base) + z * Fraction(unit)
        assert decimal(bound) <= exact < decimal(math.nextafter(bound, math.inf))


@pytest.mark.parametrize(
    ("z", "unit", "base", "bound"),
    [
        (29, "0.01", 0, 0.29),
        (2, "0.1", 0.1, 0.3),
        (-1, "1e-6", 1e20, math.nextafter(1e20, 0)),
        (2**53 + 3, "1", 0, 2.0**53 + 2),
    ],
)
def test_known_bounds(z, unit, base, bound):
    assert bounds_of([z], unit, [base]).tolist() == [bound]


def test_the_worst_case_is_a_floor():
    bounds = bounds_of([-50, -50, 50], "1", [10, 10, 10], [0, -math.inf, 0])
    assert bounds.tolist() == [0, -40, 60]
