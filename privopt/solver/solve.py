"""Scale, solve, repair, certify. No solver's word is taken for feasibility or optimality."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from privopt.exact import Floats
from privopt.solver import highs
from privopt.solver.duality import dual_bound, signed_duals
from privopt.solver.feasibility import broken_rows
from privopt.solver.problem import ALLOCATED, Status
from privopt.solver.program import Claim, Program, Solution
from privopt.solver.repair import certified_point
from privopt.solver.scaling import Scaling, scalings

# `optimal` means a duality gap of at most this fraction of the objective's terms.
GAP_TOLERANCE = 1e-8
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
    """Tries each scaling and solver until a point is proved optimal."""
    if not len(program.cost):
        return _without_variables(program)
    points: list[Solution] = []
    verdicts: set[Status] = set()
    for scaling in scalings(program):
        scaled = scaling.apply(program)
        for claim in _claims(scaled):
            solution = _checked(program, scaling, scaled, claim)
            if solution.status == "optimal":
                return solution
            if solution.status == "feasible":
                points.append(solution)
            verdicts.add(solution.status)
    if "infeasible" in verdicts and not points:
        return Solution("infeasible")
    proven = [point for point in points if not math.isnan(point.dual_bound)]
    if "unbounded" in verdicts and not proven:
        return Solution("unbounded")
    return min(proven or points, key=lambda point: point.objective, default=Solution("failed"))


def _claims(scaled: Program) -> Iterator[Claim]:
    """Each solver's answer in turn, for as long as the caller is not satisfied."""
    if scaled.is_linear:
        # Presolve has called feasible programs infeasible, so only its points count.
        if (claim := highs.minimize(scaled)).status in ALLOCATED:
            yield claim
        yield (claim := highs.minimize(scaled, presolve=False))
        if claim.status in ("infeasible", "unbounded"):
            return
    elif len(scaled.cost) <= _ACTIVE_SET_VARIABLES:
        # Nor are the active-set method's verdicts reliable.
        if (claim := highs.minimize(scaled, presolve=False)).status in ALLOCATED:
            yield claim
    from privopt.solver import clarabel  # loaded late, as most executors never need it

    yield clarabel.minimize(scaled)


def _checked(program: Program, scaling: Scaling, scaled: Program, claim: Claim) -> Solution:
    """What is left of a claim about the scaled program once it is checked against the original."""
    if claim.status == "unbounded" and _loses_bounds(program, scaled):
        return Solution("failed")
    if claim.status not in ALLOCATED:
        return Solution(claim.status)
    x = certified_point(program, scaling.original_x(claim.x), scaling)
    if isinstance(x, str):
        return Solution(x)
    objective = program.objective(x)
    if not math.isfinite(objective):
        return Solution("failed")
    duals = signed_duals(scaled, claim.duals)
    bound = dual_bound(scaled, claim.x, duals)
    if math.isnan(bound):
        return Solution("feasible", x, objective, np.full(len(duals), np.nan))
    is_optimal = _closes_gap(scaled, np.ldexp(x, -scaling.column), bound)
    return Solution(
        "optimal" if is_optimal else "feasible",
        x,
        objective,
        scaling.original_duals(duals),
        program.offset + float(np.ldexp(bound, -scaling.objective)),
    )


def _closes_gap(scaled: Program, x: Floats, bound: float) -> bool:
    size = np.abs(x)
    terms = np.abs(scaled.cost) @ size + size @ (abs(scaled.quadratic) @ size) / 2
    # The second part is for an optimum at which every term of the objective is zero.
    return bool(scaled.objective(x) - bound <= GAP_TOLERANCE * (terms + 1e-4 * size.max()))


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
