"""What a solver's duals prove about the optimum, recomputed without the solver."""

import math

import numpy as np

from privopt.exact import Floats
from privopt.solver.program import Program

# A reduced cost counts as zero up to this fraction of the terms that it is the sum of.
DUAL_TOLERANCE = 1e-9


def signed_duals(program: Program, duals: Floats) -> Floats:
    """The duals of a minimisation, with any that lean on an absent bound set to zero."""
    leaned_on = np.where(duals > 0, program.row_lower, program.row_upper)
    return np.where(np.isfinite(leaned_on) & np.isfinite(duals), duals, 0.0)


def dual_bound(program: Program, x: Floats, duals: Floats) -> float:
    """A lower bound on a scaled minimisation, or NaN if the duals are not dual feasible.

    By convexity the objective lies above its tangent at x, which need not be feasible. The
    tangent's slope is Aᵀy + z, with y the signed duals and z the reduced costs, and each of
    y·Ax and z·x is least at the bounds that the signs pick out.
    """
    curvature = program.quadratic @ x
    reduced = program.cost + curvature - duals @ program.matrix
    terms = np.abs(program.cost) + abs(program.quadratic) @ np.abs(x)
    terms += np.abs(duals) @ abs(program.matrix)
    # Where those terms are themselves rounding noise, the objective's slope is the measure.
    slope = program.objective_size(x) / np.abs(x).max() if x.any() else 0.0
    is_zero = np.abs(reduced) <= DUAL_TOLERANCE * np.maximum(terms, np.clip(slope, 1e-5, 1.0))
    corner = np.where(is_zero, x, np.where(reduced > 0, program.lower, program.upper))
    side = np.where(duals > 0, program.row_lower, np.where(duals < 0, program.row_upper, 0.0))
    bound = float(program.offset + duals @ side + reduced @ corner - x @ curvature / 2)
    return bound if math.isfinite(bound) else math.nan
