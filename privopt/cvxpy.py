"""Any convex CVXPY problem with private linear constraints. Needs the `cvxpy` extra."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from privopt.arrays import release
from privopt.errors import InputError
from privopt.exact import Floats
from privopt.mechanism.noise import Sampler, exact_sampler
from privopt.mechanism.privacy import Privacy
from privopt.solver.problem import Status
from privopt.solver.repair import repaired
from privopt.solver.scaling import scalings

try:
    import cvxpy as cp

    from privopt.solver.cvxpy_rows import assign, linear_part, point
except ImportError as error:
    raise ImportError("privopt.cvxpy needs CVXPY: pip install cvxpy") from error

# A constraint that is not linear holds to this times max(1, the size of its sides).
CURVED_TOLERANCE = 1e-6

_PLAIN_ATTRIBUTES = {"nonneg", "nonpos", "pos", "neg", "bounds"}
_STATUS: dict[str, Status] = {
    cp.OPTIMAL: "optimal",
    cp.OPTIMAL_INACCURATE: "feasible",
    cp.USER_LIMIT: "feasible",
    cp.INFEASIBLE: "infeasible",
    cp.UNBOUNDED: "unbounded",
}


@dataclass(frozen=True)
class CvxpyResult:
    """The point itself is in the variables' `value`, which is None if there is no point."""

    status: Status
    objective: float
    bounds: list[Floats]  # b̄ for each private constraint, in its shape


@dataclass(frozen=True)
class _PrivateConstraint:
    expression: Any
    sense: str
    bound: Any

    def at(self, bound: Floats) -> Any:
        return self.expression <= bound if self.sense == "<=" else self.expression >= bound


def solve_private(
    problem: Any,
    private: Sequence[Any],
    privacy: Privacy,
    *,
    worst_case: ArrayLike | None = None,
    solver: str = "CLARABEL",
    sampler: Sampler = exact_sampler,
) -> CvxpyResult:
    """Solves a `cvxpy.Problem` in which the bounds of the `private` constraints are private.

    Each is `linear expression <= b` or `>= b`, with b an array or a Parameter that appears nowhere
    else. `privacy.sensitivity` covers all of them together, and `worst_case` is one value or one
    for each of their entries in turn. They hold exactly. Each call spends (ε, δ).

    >>> x = cp.Variable(3, nonneg=True)
    >>> budget = cp.sum(x) <= 900
    >>> problem = cp.Problem(cp.Maximize(cp.sum(cp.log(x))), [budget])
    >>> result = solve_private(problem, [budget], Privacy(epsilon=1, delta=1e-6, sensitivity=1))
    >>> result.status, bool(872 < x.value.sum() <= 900)
    ('optimal', True)
    """
    rows = [_split(constraint, index) for index, constraint in enumerate(private)]
    hidden = {constraint.id for constraint in private}
    public = [constraint for constraint in problem.constraints if constraint.id not in hidden]
    placeholders = [row.at(np.zeros(row.bound.shape)) for row in rows]
    draft = cp.Problem(problem.objective, placeholders + public)
    _check(draft, rows, solver)

    sizes = [row.bound.size for row in rows]
    b = np.concatenate([np.ravel(row.bound.value) for row in rows])
    sense = np.repeat([row.sense for row in rows], sizes)
    released = release(b, privacy, worst_case, sense=sense, sampler=sampler)
    parts = np.split(released, np.cumsum(sizes)[:-1])
    bounds = [part.reshape(row.bound.shape) for row, part in zip(rows, parts, strict=True)]

    exact = [row.at(bound) for row, bound in zip(rows, bounds, strict=True)]
    status = _solve(cp.Problem(problem.objective, exact + public), len(exact), solver)
    if status in ("optimal", "feasible"):
        return CvxpyResult(status, float(problem.objective.value), bounds)
    for variable in draft.variables():
        variable.value = None
    return CvxpyResult(status, math.nan, bounds)


def _split(constraint: Any, index: int) -> _PrivateConstraint:
    """No message prints the constraint, since that would show b."""
    if not isinstance(constraint, cp.constraints.Inequality):
        raise InputError(
            f"private[{index}] must be a `<=` or `>=` constraint. A private equality cannot be "
            "met, since meeting it reveals the bound."
        )
    smaller, larger = constraint.args
    for expression, sense, bound in ((smaller, "<=", larger), (larger, ">=", smaller)):
        is_bound = isinstance(bound, cp.Constant | cp.Parameter) and bound.value is not None
        is_linear = expression.variables() and expression.is_affine()
        if is_bound and is_linear and bound.shape == expression.shape:
            return _PrivateConstraint(expression, sense, bound)
    raise InputError(
        f"private[{index}] must compare a linear expression with b alone: an array, or a "
        "Parameter with a value, of the expression's shape."
    )


def _check(draft: Any, rows: list[_PrivateConstraint], solver: str) -> None:
    """Finds what would fail after the noise is drawn, on the problem with zeros for b."""
    if not rows:
        raise InputError("private is empty. List the constraints whose bounds are private.")
    parameters = [row.bound.id for row in rows if isinstance(row.bound, cp.Parameter)]
    parameters += [each.id for each in draft.parameters()]
    if len(set(parameters)) < len(parameters):
        raise InputError(
            "A private constraint's Parameter appears elsewhere in the problem, where it would "
            "get no noise of its own. Use it once."
        )
    for variable in draft.variables():
        special = {name for name, value in variable.attributes.items() if value}
        if special := special - _PLAIN_ATTRIBUTES:
            raise InputError(
                f"Variable {variable.name()} is declared {min(special)}, but must be real and "
                "continuous. State any structure as constraints."
            )
    if not draft.is_dcp():
        raise InputError("The problem is not convex by CVXPY's rules (DCP). Rewrite it.")
    if unset := [each.name() for each in draft.parameters() if each.value is None]:
        raise InputError(f"Parameter {unset[0]} has no value. Give it one.")
    try:
        draft.get_problem_data(solver)
    except (cp.SolverError, ValueError) as error:
        raise InputError(f"CVXPY cannot solve this problem with {solver}: {error}") from None


def _solve(problem: Any, exact: int, solver: str) -> Status:
    """Leaves a certified point in the variables. The first `exact` constraints hold exactly."""
    try:
        problem.solve(solver=solver)
    except cp.SolverError:
        return "failed"
    claimed = _STATUS.get(problem.status, "failed")
    variables = problem.variables()
    if claimed not in ("optimal", "feasible"):
        return claimed
    x = point(variables)
    program = linear_part(problem, exact)
    status, x = repaired(program, x, scalings(program)[0])
    assign(variables, x)
    if status != "feasible":
        return status
    with np.errstate(all="ignore"):
        holds = np.isfinite(problem.objective.value) and all(map(_nearly, problem.constraints))
    return claimed if holds else "failed"


def _nearly(constraint: Any) -> bool:
    size = max(1.0, *(np.abs(side.value).max() for side in constraint.args))
    return bool(np.max(constraint.violation()) <= CURVED_TOLERANCE * size)
