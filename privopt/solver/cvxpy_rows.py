"""The linear constraints of a CVXPY problem as a Program, so that a point can be certified.

The program's variables are the entries of the problem's, then one fixed at 1 for the constants.
"""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from privopt.exact import Floats
from privopt.solver.program import Program, no_quadratic


def point(variables: list[Any]) -> Floats:
    return np.concatenate([*(np.ravel(variable.value, order="F") for variable in variables), [1.0]])


def assign(variables: list[Any], x: Floats) -> None:
    parts = np.split(x, np.cumsum([variable.size for variable in variables]))
    for variable, part in zip(variables, parts, strict=False):
        variable.save_value(part.reshape(variable.shape, order="F"))


def linear_part(problem: Any, exact: int) -> Program:
    """The linear constraints, with those of the variables' and the objective's domains.

    The first `exact` constraints are to hold exactly. Overwrites the variables' values.
    """
    variables = problem.variables()
    width = sum(variable.size for variable in variables) + 1
    assign(variables, np.zeros(width))
    lower, upper = np.full(width, -np.inf), np.full(width, np.inf)
    lower[-1] = upper[-1] = 1.0
    blocks, least, most = [], [], []
    domain = problem.objective.expr.domain + [each for v in variables for each in v.domain]
    for index, constraint in enumerate(problem.constraints + domain):
        is_equality = isinstance(constraint, cp.constraints.Equality)
        is_comparison = is_equality or isinstance(constraint, cp.constraints.Inequality)
        if not (is_comparison and constraint.expr.is_affine()):
            continue
        expression, side = _as_upper_bound(constraint)
        block = _coefficients(expression + np.zeros(constraint.shape), variables)
        limit = np.broadcast_to(side, constraint.shape).ravel("F")
        if index >= exact and not is_equality:
            _tighten(lower, upper, block, limit)
        blocks.append(block)
        least.append(limit if is_equality else np.full(len(limit), -np.inf))
        most.append(limit)
    matrix = sparse.vstack(blocks, format="csr")
    return Program(
        cost=np.zeros(width),
        matrix=matrix,
        row_lower=np.concatenate(least),
        row_upper=np.concatenate(most),
        exact=np.arange(matrix.shape[0]) < sum(map(len, most[:exact])),
        lower=lower,
        upper=upper,
        quadratic=no_quadratic(width),
    )


def _as_upper_bound(constraint: Any) -> tuple[Any, Any]:
    """The comparison as expression <= numbers."""
    smaller, larger = constraint.args
    if larger.is_constant():
        return smaller, larger.value
    return (-larger, -smaller.value) if smaller.is_constant() else (smaller - larger, 0.0)


def _coefficients(expression: Any, variables: list[Any]) -> sparse.csr_array:
    """An affine expression's matrix, then its constant. Requires the variables to be zero."""
    slopes = {variable.id: slope for variable, slope in expression.grad.items()}
    parts = []
    for variable in variables:
        shape = variable.size, expression.size
        slope = slopes.get(variable.id, sparse.csr_array(shape))
        parts.append(
            sparse.csr_array(slope if sparse.issparse(slope) else np.reshape(slope, shape))
        )
    parts.append(sparse.csr_array(np.reshape(expression.value, (1, -1), order="F")))
    matrix = sparse.vstack(parts).T.tocsr()
    matrix.eliminate_zeros()
    return matrix


def _tighten(lower: Floats, upper: Floats, block: sparse.csr_array, limit: Floats) -> None:
    """Makes variable bounds of rows like -x <= 0, so that they hold exactly and log x exists."""
    rows = np.flatnonzero(np.diff(block.indptr) == 1)
    variable, factor = block.indices[block.indptr[rows]], block.data[block.indptr[rows]]
    np.minimum.at(upper, variable[factor == 1], limit[rows][factor == 1])
    np.maximum.at(lower, variable[factor == -1], -limit[rows][factor == -1])
