"""Prices for budgets that many markets share, from a smoothed dual.

The dual of the coupled program is Σ (1 - pace)·budget plus, for each group, its supply times the
highest paced bid. A softmax in place of that maximum makes it smooth, and its gradient is what
each advertiser would spend, less the budget. The softmax is also an allocation that keeps every
supply, so each evaluation bounds the optimum from both sides.
"""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from privopt.exact import Floats
from privopt.solver.market import Market

_COLDEST = 1e-5


@dataclass(frozen=True)
class Demand:
    """What some markets do at given paces. Each field adds up over markets."""

    smooth_value: float
    supply_value: float
    spend: Floats
    curvature: Floats  # how fast each advertiser's spend grows with its own pace


@dataclass(frozen=True)
class Paces:
    pace: Floats
    temperature: float  # the softmax's width, as a part of each group's highest price


@dataclass
class Pricing:
    """The best of each bound so far. `revenue` is reached by dividing budgets as at `primal`."""

    primal: Paces
    demand: Demand
    dual: Floats
    bound: float
    revenue: float = -math.inf
    passes: int = 0


class _GoodEnoughError(Exception):
    pass


def demand(market: Market, paces: Paces) -> Demand:
    """Groups go to their bids, or stay unsold at value 0, with softmax weights."""
    advertisers = len(paces.pace)
    if not len(market.price):
        return Demand(0.0, 0.0, np.zeros(advertisers), np.zeros(advertisers))
    starts, sizes = market.starts, market.sizes
    supply = market.supply[market.group[starts]]
    width = paces.temperature * np.maximum.reduceat(market.price, starts)
    steepness = market.price / np.repeat(width, sizes)
    value = steepness * paces.pace[market.advertiser]
    best = np.maximum(np.maximum.reduceat(value, starts), 0)
    weight = np.exp(np.maximum(value - np.repeat(best, sizes), -60))
    total = np.add.reduceat(weight, starts) + np.exp(-np.minimum(best, 60))
    weight /= np.repeat(total, sizes)
    spend = market.money * weight
    return Demand(
        float((supply * width) @ (best + np.log(total))),
        float((supply * width) @ best),
        np.bincount(market.advertiser, spend, advertisers).astype(np.float64),
        np.bincount(market.advertiser, spend * steepness * (1 - weight), advertisers).astype(float),
    )


def find_paces(
    evaluate: Callable[[Paces], Demand],
    budget: Floats,
    start: Paces | None,
    tolerance: float,
    max_passes: int,
) -> Pricing:
    """L-BFGS at falling temperatures, until the two bounds are within `tolerance` of each other."""
    from scipy.optimize import Bounds, minimize

    funded = budget > 0
    start = start or Paces(np.full(len(budget), 0.8), 0.1)
    pace, temperature = np.where(funded, start.pace, -1.0), start.temperature
    latest = Paces(pace, temperature)
    found = evaluate(latest)
    best = Pricing(latest, found, np.zeros(len(budget)), bound=float(budget.sum()))

    def keep_best() -> None:
        dual = np.clip(latest.pace, 0, 1)
        revenue = float(np.minimum(found.spend, budget).sum())
        bound = float((1 - dual) @ budget) + found.supply_value
        best.passes += 1
        if revenue > best.revenue:
            best.revenue, best.primal, best.demand = revenue, latest, found
        if bound < best.bound:
            best.bound, best.dual = bound, dual
        if best.revenue >= best.bound * (1 - tolerance) or best.passes >= max_passes:
            raise _GoodEnoughError

    def objective(scaled: Floats, scale: Floats, size: float) -> tuple[float, Floats]:
        nonlocal latest, found
        is_new = (
            temperature != latest.temperature or np.abs(scaled / scale - latest.pace).max() > 1e-14
        )
        if is_new:
            latest = Paces(np.where(funded, scaled / scale, -1.0), temperature)
            found = evaluate(latest)
            keep_best()
        smooth = float((1 - latest.pace) @ budget) + found.smooth_value
        return smooth / size, np.where(funded, found.spend - budget, 0) / size / scale

    with contextlib.suppress(_GoodEnoughError):
        keep_best()
        for _ in range(max_passes):
            # In these coordinates the first step is Newton's, with the Hessian's diagonal.
            size = best.bound
            scale = np.sqrt(np.where(funded, (found.curvature + budget) / size, 1))
            options = {"maxfun": 30, "ftol": tolerance / 100, "gtol": 0.0, "maxcor": 30}
            limits = Bounds(-scale, scale)
            result = minimize(
                objective,
                pace * scale,
                (scale, size),
                "L-BFGS-B",
                True,
                bounds=limits,
                options=options,
            )
            pace, temperature = result.x / scale, max(temperature / 3, _COLDEST)
    return best
