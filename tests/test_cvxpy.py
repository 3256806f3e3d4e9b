import math
from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest

from privopt.cvxpy import solve_private
from privopt.errors import InputError
from privopt.mechanism.privacy import Privacy
from tests.solver.exactly import assert_feasible, loosest, no_draw, program, tightest

PRIVACY = Privacy(epsilon=1, delta=1e-6, sensitivity=1, unit=1)  # its shift is 14


def solved(objective, private, public=(), sampler=loosest, **keys):
    problem = cp.Problem(objective, [*private, *public])
    return solve_private(problem, private, PRIVACY, sampler=sampler, **keys)


def test_log_utility_spends_in_proportion_to_its_weights():
    x, budget = cp.Variable(3), cp.Parameter(value=628)
    prices = np.array([0.1, 0.7, 1.3])
    result = solved(cp.Maximize([1, 2, 3] @ cp.log(x)), [prices @ x <= budget], sampler=tightest)
    assert (result.status, result.bounds, budget.value) == ("optimal", [600], 628)
    assert prices * x.value == pytest.approx([100, 200, 300], rel=1e-3)
    assert result.objective == pytest.approx([1, 2, 3] @ np.log(x.value))


@pytest.mark.parametrize("solver", ["CLARABEL", "SCS"])
@pytest.mark.parametrize("seed", range(4))
def test_private_rows_hold_exactly(seed, solver):
    random = np.random.default_rng(seed)
    rows, b, x = random.random((6, 10)), random.integers(50, 99, 6), cp.Variable(10, nonneg=True)
    result = solved(cp.Maximize(cp.sum(cp.sqrt(x))), [rows @ x <= b], solver=solver)
    assert result.status == "optimal"
    assert_feasible(program(np.zeros(10), rows, at_most=b), x.value)
    assert (rows @ x.value / b).max() > 0.999


def test_matrix_variables_demands_constants_and_public_constraints():
    x, y, demand = cp.Variable((2, 3)), cp.Variable(), np.array([[1, 2, 3], [4, 5, 6]])
    result = solved(
        cp.Minimize(cp.sum_squares(x) + y), [x + 0.5 >= demand], [cp.norm(x[0]) <= y, x[1, 0] == 9]
    )
    assert result.bounds[0].tolist() == demand.tolist()
    assert x.value == pytest.approx(np.array([[0.5, 1.5, 2.5], [9, 4.5, 5.5]]), abs=1e-5)
    assert all(
        Fraction(value) + Fraction(1, 2) >= need
        for value, need in zip(x.value.flat, demand.flat, strict=True)
    )


def test_a_budget_at_its_worst_case_of_zero():
    x = cp.Variable(3)
    objective = cp.Maximize(cp.sum(x) - cp.sum_squares(x))
    result = solved(objective, [cp.sum(x) <= 5], [x >= 0], sampler=tightest, worst_case=0)
    assert (result.status, x.value.tolist()) == ("optimal", [0, 0, 0])


def test_infeasible_leaves_no_values():
    x = cp.Variable(nonneg=True)
    result = solved(cp.Maximize(x), [x <= 5], sampler=tightest)
    assert (result.status, x.value, math.isnan(result.objective)) == ("infeasible", None, True)


X, B = cp.Variable(2), cp.Parameter(value=7341)
TOTAL = cp.sum(X)


@pytest.mark.parametrize(
    ("objective", "private", "keys", "cause"),
    [
        (TOTAL, [TOTAL == 7341], {}, "private equality"),
        (TOTAL, [cp.norm(X) <= 7341], {}, "linear expression"),
        (TOTAL, [TOTAL <= 2 * B], {}, "b alone"),
        (TOTAL, [X <= 7341], {}, "expression's shape"),
        (TOTAL + B, [TOTAL <= B], {}, "appears elsewhere"),
        (TOTAL, [X[0] <= B, X[1] <= B], {}, "appears elsewhere"),
        (cp.norm(X), [TOTAL <= B], {}, "not convex"),
        (TOTAL - cp.Variable(integer=True), [TOTAL <= B], {}, "declared integer"),
        (TOTAL + cp.Parameter(), [TOTAL <= B], {}, "has no value"),
        (TOTAL, [TOTAL <= B], {"solver": "ABSENT"}, "cannot solve this problem with ABSENT"),
        (TOTAL, [], {}, "private is empty"),
    ],
)
def test_mistakes_are_refused_before_noise(objective, private, keys, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        solved(cp.Maximize(objective), private, sampler=no_draw, **keys)
    assert "7341" not in str(refusal.value)
