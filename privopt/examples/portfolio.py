"""Three funds invest in eight sectors. What each investor has pledged is private."""

import numpy as np
import pandas as pd

SECTORS = ("banks", "energy", "health", "mining", "retail", "software", "telecoms", "utilities")
# Money per week. Each is within reach of a budget that the noise has lowered as far as it can.
MIN_RETURN = {"cautious": 700, "balanced": 1180, "growth": 1250}
WEEKS = 260
INVESTORS_PER_FUND = 800


def tables() -> dict[str, pd.DataFrame]:
    random = np.random.default_rng(2)
    market = random.normal(0, 0.015, (WEEKS, 1))
    exposure = random.uniform(0.5, 1.5, len(SECTORS))
    swings = market * exposure + random.normal(0, 0.012, (WEEKS, len(SECTORS)))
    returns = swings - swings.mean(axis=0) + random.uniform(0.001, 0.0025, len(SECTORS)) * exposure
    investors = INVESTORS_PER_FUND * len(MIN_RETURN)
    pledges = {
        "individual": [f"investor-{number:04}" for number in range(investors)],
        "fund": np.repeat(list(MIN_RETURN), INVESTORS_PER_FUND),
        "amount": 50 * random.integers(4, 21, investors),
    }
    return {
        "returns.csv": pd.DataFrame(returns.round(6), columns=SECTORS),
        "funds.csv": pd.DataFrame(MIN_RETURN.items(), columns=["fund", "min_return"]),
        "pledges.csv": pd.DataFrame(pledges),
    }
