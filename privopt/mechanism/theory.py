"""The paper's bounds on the loss. They need public facts alone, and are computed in doubles.

Matrices are in `<=` form, with variable bounds as rows, and `gain` is the objective to maximise.
Upper bounds hold for every draw that leaves the program feasible. Lower bounds are on the mean
loss of any private and feasible method, for rows that bind and are far from their worst case.
"""

import math

import numpy as np

from privopt.exact import Floats
from privopt.solver.program import Program

# Rows plus variables. At this size an SVD and a dense linear program take well under a second.
MAX_SIZE = 400

_SINGULAR = 1e-12


def shortfall_floor(epsilon: float, delta: float, sensitivity: float) -> float:
    """No method that is private and never too loose tightens a bound by less, on average.

    By Claim B.6 the shortfall reaches jΔ with probability at least 1 - δ(e^(jε) - 1)/(e^ε - 1).
    This is Δ times the sum of those chances over j >= 1, while they are positive.

    >>> round(shortfall_floor(1, 1e-6, 1), 2)
    12.89
    """
    growth = math.expm1(epsilon)
    steps = math.floor(math.log1p(growth / delta) / epsilon)
    powers = math.exp(epsilon) * (math.expm1(epsilon * steps) / growth)
    return sensitivity * (steps - delta / growth * (powers - steps))


def diagonal_lower_bound(rates: Floats, epsilon: float, delta: float, sensitivity: float) -> float:
    """Theorem 3.7. `rates` is the gain from a unit of each row's bound: the paper's 1/a_i."""
    spread = math.log1p(math.expm1(epsilon) / (2 * delta))
    return sensitivity / (4 * epsilon) * spread * float(rates.sum())


def nonsingular_bound(matrix: Floats, gain: Floats, shift: float, private: int) -> float | None:
    """Example 3.5, where `private` rows move; None unless the matrix is square and nonsingular."""
    if matrix.shape[0] != matrix.shape[1]:
        return None
    singular_values = np.linalg.svd(matrix, compute_uv=False)
    if not singular_values[-1] > _SINGULAR * singular_values[0]:
        return None
    return 2 * shift * math.sqrt(private) * math.hypot(*gain) / float(singular_values[-1])


def stability_constant(matrix: Floats) -> float | None:
    """Example 3.6's ᾱ(A); None unless Ax < 0 has a solution.

    This solves the dual of the paper's program, min |x|∞ with Ax <= -1. Any x with Ax < 0 gives
    an upper bound once rescaled, so the solver's tolerances cannot make the answer too small.
    """
    # Imported here because every executor loads this module, and few need the optimiser.
    from scipy.optimize import linprog

    scale = float(np.abs(matrix).max(initial=0))
    if not scale:
        return None
    # The same program turned over: the most slack that all rows can have within the unit cube.
    rows, width = matrix.shape
    solved = linprog(
        np.append(np.zeros(width), -1),
        A_ub=np.column_stack([matrix / scale, np.ones(rows)]),
        b_ub=np.zeros(rows),
        bounds=[(-1, 1)] * width + [(0, None)],
    )
    if not solved.success:
        return None
    x = solved.x[:width]
    slack = float((-matrix @ x - _SINGULAR * (np.abs(matrix) @ np.abs(x))).min())
    return float(np.abs(x).max()) / slack if slack > 0 else None


def stable_bound(matrix: Floats, gain: Floats, shift: float) -> float | None:
    """Example 3.6; None unless the system is strongly stable."""
    constant = stability_constant(matrix)
    return None if constant is None else 2 * shift * constant * float(np.abs(gain).sum())


def loss_bounds(
    program: Program, private: int, shift: float, epsilon: float, delta: float, sensitivity: float
) -> dict[str, float]:
    """The bounds whose assumptions hold, by name. The first `private` rows are the private ones."""
    # A quadratic objective has no Lipschitz constant.
    is_small = sum(program.matrix.shape) <= MAX_SIZE
    if not (program.is_linear and is_small and private and len(program.cost)):
        return {}
    gain, matrix = -program.minimizing().cost, _as_inequalities(program)
    bounds = {
        "at most (Example 3.5)": nonsingular_bound(matrix, gain, shift, private),
        "at most (Example 3.6)": stable_bound(matrix, gain, shift),
    }
    if (rates := _diagonal_rates(program, private, gain)) is not None:
        total, floor = float(rates.sum()), shortfall_floor(epsilon, delta, sensitivity)
        bounds |= {
            "at most (Theorem 3.4)": 2 * shift * total,
            "any method's mean, at least (Theorem 3.7)": diagonal_lower_bound(
                rates, epsilon, delta, sensitivity
            ),
            "any method's mean, at least (Claim B.6)": floor * total,
        }
    return {name: bound for name, bound in bounds.items() if bound is not None}


def _as_inequalities(program: Program) -> Floats:
    """The paper's A: a row for each finite side of each constraint and each variable."""
    rows = np.vstack([program.matrix.toarray(), np.eye(len(program.cost))])
    has_upper = np.isfinite(np.concatenate([program.row_upper, program.upper]))
    has_lower = np.isfinite(np.concatenate([program.row_lower, program.lower]))
    return np.vstack([rows[has_upper], -rows[has_lower]])


def _diagonal_rates(program: Program, private: int, gain: Floats) -> Floats | None:
    """Each row's gain for a unit of its bound, if each variable is held back by its own row alone.

    Reordering, mirroring and rescaling the variables turns such a program into Theorem 3.7's.
    """
    if program.matrix.shape != (private, private):
        return None
    matrix = program.matrix.toarray() * np.where(np.isfinite(program.row_upper), 1, -1)[:, None]
    row, variable = np.nonzero(matrix)
    if not len(row) == len(set(row)) == len(set(variable)) == private:
        return None
    rates: Floats = gain[variable] / matrix[row, variable]
    # A variable's own bound could keep its row from binding; x >= 0 does not, under a demand.
    cap = np.where(gain > 0, program.upper, program.lower)
    is_capped = np.isfinite(cap) & (cap != 0)
    return rates if (rates > 0).all() and not is_capped.any() else None
