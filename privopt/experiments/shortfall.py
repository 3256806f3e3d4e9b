"""How far below the true bound a release falls, as the number of private rows grows."""

import numpy as np
import pandas as pd

from privopt.experiments.simulation import CALIBRATIONS, SEED, seeded_sampler
from privopt.mechanism.noise import shifted_sums
from privopt.mechanism.privacy import Privacy
from privopt.mechanism.theory import shortfall_floor

EPSILON, DELTA = 1, 1e-6
ROWS = tuple(10**power for power in range(7))

_DRAWS = 200_000


def mean_shortfalls() -> pd.DataFrame:
    """In multiples of Δ: simulated for each calibration, beside the floor for any method."""
    sampler = seeded_sampler(np.random.default_rng(SEED))
    table = pd.DataFrame({"rows": ROWS})
    for calibration in CALIBRATIONS:
        privacy = Privacy(EPSILON, DELTA, sensitivity=1, calibration=calibration)
        draws = (shifted_sums(np.zeros(_DRAWS, np.int64), privacy.law(m), sampler) for m in ROWS)
        table[calibration] = [-z.mean() / privacy.sensitivity_units for z in draws]
    return table.assign(floor=shortfall_floor(EPSILON, DELTA, sensitivity=1))
