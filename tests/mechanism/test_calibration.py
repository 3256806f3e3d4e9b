import itertools
import math
from dataclasses import replace
from fractions import Fraction
from functools import reduce

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from privopt import InputError, Privacy
from privopt.mechanism.grid import grid_for
from tests.jobs import decimal
from tests.mechanism.laws import DIGITS, weight_up_to

# ε, δ, Δ in units, and the least shift.
KNOWN = [
    (1, 1e-3, 3, 20),
    (0.5, 1e-2, 4, 28),
    (2, 1e-4, 4, 21),
    (0.1, 0.05, 3, 22),
    (1, 0.4, 3, 3),
    (1, 1e-6, 1, 14),
]

EPSILONS = st.floats(-6, 2).map(lambda power: min(max(10**power, 1e-6), 100))
DELTAS = st.floats(-30, math.log10(0.4999)).map(lambda power: max(10**power, 1e-30))
SENSITIVITIES = st.integers(1, 20) | st.integers(1, 10**9)


def worst_divergence(law, epsilon, sensitivity, rows):
    """The greatest Σ max(P - e^ε Q, 0) over all outcomes, for every move with |d|₁ <= Δ."""
    atoms = np.exp(-np.abs(np.arange(-law.shift, law.shift + 1, dtype=np.longdouble)) / law.scale)
    atoms /= atoms.sum()
    padded = np.pad(atoms, sensitivity)
    here = reduce(np.multiply.outer, [atoms] * rows)
    worst = 0
    for move in itertools.product(range(-sensitivity, sensitivity + 1), repeat=rows):
        if sum(map(abs, move)) <= sensitivity:
            there = reduce(
                np.multiply.outer, [padded[sensitivity + d :][: len(atoms)] for d in move]
            )
            worst = max(worst, np.maximum(here - np.exp(np.longdouble(epsilon)) * there, 0).sum())
    return worst


@pytest.mark.parametrize(("epsilon", "delta", "sensitivity", "shift"), KNOWN)
def test_known_shifts(epsilon, delta, sensitivity, shift):
    privacy = Privacy(epsilon, delta, sensitivity, unit=1)
    assert privacy.shift(rows=1) == privacy.shift(rows=10**6) == shift


@pytest.mark.parametrize("rows", [1, 2, 3])
@pytest.mark.parametrize(("epsilon", "delta", "sensitivity"), [case[:3] for case in KNOWN])
def test_hockey_stick_divergence_is_within_delta_at_the_shift_and_not_below(
    epsilon, delta, sensitivity, rows
):
    law = Privacy(epsilon, delta, sensitivity, unit=1).law(rows)
    assert worst_divergence(law, epsilon, sensitivity, rows) <= delta
    assert worst_divergence(replace(law, shift=law.shift - 1), epsilon, sensitivity, rows) > delta


@given(EPSILONS, DELTAS, SENSITIVITIES)
def test_the_shift_is_the_least_that_keeps_the_lowest_atoms_within_delta(epsilon, delta, units):
    law = Privacy(epsilon, delta, units, unit=1).law(rows=1)
    smaller = replace(law, shift=law.shift - 1)
    with mpmath.workdps(DIGITS):
        assert weight_up_to(law, units - 1 - law.shift) <= mpmath.mpf(str(delta))
        assert weight_up_to(smaller, units - 1 - smaller.shift) > mpmath.mpf(str(delta))
    assert law.shift >= units


@given(EPSILONS, SENSITIVITIES)
def test_the_scale_is_rounded_up_by_less_than_one_double(epsilon, units):
    scale = Privacy(epsilon, 1e-6, units, unit=1).law(rows=1).scale
    assert Fraction(math.nextafter(scale, 0)) < units / decimal(epsilon) <= Fraction(scale)


@given(EPSILONS, DELTAS, SENSITIVITIES, st.integers(1, 10**7))
def test_the_papers_shift_follows_its_formula_and_is_never_below_tight(epsilon, delta, units, rows):
    tight = Privacy(epsilon, delta, units, unit=1)
    shift = replace(tight, calibration="paper").law(rows).shift
    with mpmath.workdps(DIGITS):
        e, d = mpmath.mpf(str(epsilon)), mpmath.mpf(str(delta))
        formula = units / e * mpmath.log(rows * mpmath.expm1(e) / d + 1)
        assert formula <= shift <= max(formula * (1 + 1e-15) + 1, tight.law(rows).shift)
    assert shift >= tight.law(rows).shift


def test_only_the_papers_shift_grows_with_the_rows():
    paper = Privacy(1, 1e-6, 1, calibration="paper")
    assert [round(paper.shift(rows), 2) for rows in (10**4, 10**6)] == [23.57, 28.17]
    assert round(Privacy(1, 1e-6, 1).shift(10**6), 2) == 13.66


@pytest.mark.parametrize(
    ("setting", "values"),
    [
        ("epsilon", [0, -1, 9.9e-7, 100.1, math.nan, math.inf]),
        ("delta", [-1e-6, 9e-31, 0.5, 1, math.nan]),
        ("sensitivity", [0, -1, 1e308, math.nan, math.inf]),
        ("unit", [0, -1, 1.5, math.nan]),
        ("calibration", ["none", ""]),
    ],
)
def test_settings_out_of_range_are_refused_by_name(setting, values):
    for value in values:
        with pytest.raises(InputError, match=f"privacy.{setting} is"):
            Privacy(**{"epsilon": 1e-6, "delta": 1e-6, "sensitivity": 1, setting: value})


@pytest.mark.parametrize("epsilon", [1e-6, 100])
@pytest.mark.parametrize("delta", [1e-30, 0.4999])
@pytest.mark.parametrize("sensitivity", [1e-100, 9.999999, 1e100])
def test_the_corners_of_the_ranges_fit_in_64_bits(epsilon, delta, sensitivity):
    privacy = Privacy(epsilon, delta, sensitivity, calibration="paper")
    assert privacy.sensitivity_units <= privacy.law(rows=10**9).shift < 2**62


def test_noise_past_64_bits_is_refused_with_the_settings():
    with pytest.raises(InputError, match="64 bits"):
        Privacy(1e-6, 1e-6, 1e12, unit=0.01)


def test_a_sensitivity_between_units_is_calibrated_as_the_next_whole_one():
    between, above = Privacy(1, 1e-6, 1.5, unit=1), Privacy(1, 1e-6, 2, unit=1)
    assert between.sensitivity_units == 2
    assert between.law(rows=1) == above.law(rows=1)


def test_settings_mean_their_decimals():
    assert math.ceil(0.07 / 0.01) == 8
    assert Privacy(1, 1e-6, 0.07, unit=0.01).sensitivity_units == 7


@given(st.floats(1e-100, 1e100) | st.sampled_from([1, 0.001, 1e23, 999.9999999999999]))
def test_the_default_unit_is_a_power_of_ten_near_a_millionth(sensitivity):
    unit = Privacy(1, 0, sensitivity).exact_unit
    assert 10**6 <= decimal(sensitivity) / unit < 10**7
    assert unit == Fraction(10) ** round(math.log10(unit))


@given(EPSILONS, st.integers(1, 10**6))
def test_the_array_grid_pays_for_rounding_every_row(epsilon, rows):
    grid = grid_for(Privacy(epsilon, 1e-6, 0.3), rows)
    assert grid.sensitivity >= Fraction(3, 10) / grid.unit + rows
    assert Fraction(grid.law.scale) >= grid.sensitivity / decimal(epsilon)
    assert weight_up_to(grid.law, grid.sensitivity - 1 - grid.law.shift) <= 1e-6
