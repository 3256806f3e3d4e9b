"""Scale, solve, repair, certify. No solver's word is taken for feasibility or optimality."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from privopt.exact import Floats
from privopt.solver import highs
from privopt.solver.duality import GAP_TOLERANCE, closes_gap, dual_bound, signed_duals
from privopt.solver.feasibility import broken_rows
from privopt.solver.pinning import pinned_point
from privopt.solver.problem import ALLOCATED
from privopt.solver.program import Claim, Program, Solution
from privopt.solver.repair import repaired
from privopt.solver.scaling import Scaling, fitted, scalings

# HiGHS's active-set method keeps a dense factor, and past this Clarabel is far quicker.
_ACTIVE_SET_VARIABLES = 1000


def solve(program: Program) -> Solution:
    """The best certified point of a linear or convex quadratic program, or why there is none."""
    # Overflow makes a point or a bound non-finite, and the checks refuse those.
    with np.errstate(over="ignore", invalid="ignore"):
        solution = _minimize(program.minimizing())
    if not program.maximize:
        return solution
    return replace(
        solution,
        objective=0.0 - solution.objective,
        duals=0.0 - solution.duals,
        dual_bound=0.0 - solution.dual_bound,
    )


def _minimize(program: Program) -> Solution:
    if not len(program.cost):
        return _without_variables(program)
    if not program.is_linear and program.cost.any() and _has_descent_ray(program):
        status = _minimize(program.without_objective()).status
        return Solution("unbounded" if status in ALLOCATED else status)
    best = _search(program)
    if best.status != "failed" or not len(best.x):
        return best
    x = pinned_point(program, best.x, _search)
    # Pinning restricts the program, so only the first duals bound its optimum.
    return Solution("failed") if x is None else _with_point(program, best, x)


def _with_point(program: Program, proof: Solution, x: Floats) -> Solution:
    """A certified point, judged by duals that came with another."""
    objective = program.objective(x)
    is_optimal = objective - proof.dual_bound <= GAP_TOLERANCE * program.objective_size(x)
    return replace(proof, status="optimal" if is_optimal else "feasible", x=x, objective=objective)


def _search(program: Program) -> Solution:
    """Tries each scaling and solver until a point is proved optimal, else returns the best try.

    A `failed` try keeps its uncertified point, if it has one.
    """
    tries: list[Solution] = []
    for scaling in _scalings(program, tries):
        scaled = scaling.apply(program)
        for claim in _claims(scaled):
            tries.append(_checked(program, scaling, scaled, claim))
            if tries[-1].status == "optimal":
                return tries[-1]
    points = [each for each in tries if each.status == "feasible"]
    proven = [point for point in points if not math.isnan(point.dual_bound)]
    verdicts = {each.status for each in tries}
    if "infeasible" in verdicts and not points:
        return Solution("infeasible")
    if "unbounded" in verdicts and not proven:
        return Solution("unbounded")
    if points:
        best = min(points, key=lambda point: point.objective)
        proof = max(proven, key=lambda point: point.dual_bound, default=best)
        return _with_point(program, proof, best.x)
    return next((each for each in tries if len(each.x)), Solution("failed"))


def _scalings(program: Program, tries: list[Solution]) -> Iterator[Scaling]:
    """Scalings that the program suggests, then some fitted to the best point tried so far."""
    guesses = scalings(program)
    yield from guesses
    for resize in (False, True, False):
        points = [each for each in tries if each.status == "feasible" and each.x.any()]
        if points:
            best = min(points, key=lambda point: point.objective)
            yield fitted(guesses[0], program, best.x, resize=resize)


def _claims(scaled: Program) -> Iterator[Claim]:
    """Each solver's answer in turn, for as long as the caller is not satisfied."""
    if scaled.is_linear or len(scaled.cost) <= _ACTIVE_SET_VARIABLES:
        # Presolve and the active-set method have both called feasible programs infeasible.
        claim = highs.minimize(scaled, presolve=scaled.is_linear)
        if claim.status in ALLOCATED:
            yield claim
    if scaled.is_linear:
        claim = highs.minimize(scaled, presolve=False)
        yield claim
        if claim.status in ("infeasible", "unbounded"):
            return
    from privopt.solver import clarabel  # loaded late, as most executors never need it

    yield clarabel.minimize(scaled)


def _checked(program: Program, scaling: Scaling, scaled: Program, claim: Claim) -> Solution:
    """What is left of a claim about the scaled program once it is checked against the original."""
    if claim.status == "unbounded" and _loses_bounds(program, scaled):
        return Solution("failed")
    if claim.status not in ALLOCATED:
        return Solution(claim.status)
    status, x = repaired(program, scaling.original_x(claim.x), scaling)
    objective = program.objective(x)
    if status == "infeasible":
        return Solution(status)
    if not math.isfinite(objective):
        return Solution("failed")
    duals = signed_duals(scaled, claim.duals)
    bound = dual_bound(scaled, claim.x, duals)
    if math.isnan(bound):
        return Solution(status, x, objective, np.full(len(duals), np.nan))
    scaled_x = np.ldexp(x, -scaling.column)
    is_optimal = status == "feasible" and closes_gap(scaled, scaled_x, claim.x, bound)
    return Solution(
        "optimal" if is_optimal else status,
        x,
        objective,
        scaling.original_duals(duals),
        program.offset + float(np.ldexp(bound, -scaling.objective)),
    )


def _has_descent_ray(program: Program) -> bool:
    """Whether some unending direction d has Qd = 0 and cost·d = -1.

    Quadratic solvers can run off along one, until rounding hides the slope.
    """
    cone, flat = program.without_objective().directions(), np.zeros(len(program.cost))
    matrix = sparse.vstack(
        [cone.matrix, program.quadratic, sparse.csr_array([program.cost])], format="csr"
    )
    ray = replace(
        cone,
        matrix=matrix,
        row_lower=np.concatenate([cone.row_lower, flat, [-1.0]]),
        row_upper=np.concatenate([cone.row_upper, flat, [-1.0]]),
        exact=np.zeros(matrix.shape[0], bool),
    )
    return highs.minimize(scalings(ray)[0].apply(ray)).status == "optimal"


def _loses_bounds(program: Program, scaled: Program) -> bool:
    """Whether some bound is so large, once scaled, that the solvers ignore it."""
    before, after = (
        np.concatenate([each.row_lower, each.row_upper, each.lower, each.upper])
        for each in (program, scaled)
    )
    return bool((np.isfinite(before) & (np.abs(after) >= highs.INFINITE)).any())


def _without_variables(program: Program) -> Solution:
    x = np.empty(0)
    if broken_rows(program, x).any():
        return Solution("infeasible")
    return Solution("optimal", x, program.offset, np.zeros(len(program.exact)), program.offset)
