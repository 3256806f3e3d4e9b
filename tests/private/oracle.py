"""Clipping as the design states it, in fractions and dictionaries."""

import math
from collections import defaultdict
from fractions import Fraction


def oracle_sums(records, signs, unit, sensitivity):
    """Clipped sums in units and in `<=` form, and the number of breaches.

    `records` are (individual, row, amount); `sensitivity` is in units.
    """
    people = defaultdict(lambda: defaultdict(Fraction))
    for individual, row, amount in records:
        people[individual][row] += signs[row] * Fraction(str(amount))
    sums, breaches = [0] * len(signs), 0
    for amounts in people.values():
        nets = {row: math.floor(amount / Fraction(str(unit))) for row, amount in amounts.items()}
        unsafe = -sum(net for net in nets.values() if net < 0)
        safe = sum(net for net in nets.values() if net > 0)
        breaches += unsafe > sensitivity
        for row, net in nets.items():
            if unsafe + safe <= sensitivity:
                sums[row] += net
            elif unsafe <= sensitivity:
                sums[row] += net if net < 0 else int(Fraction(net * (sensitivity - unsafe), safe))
            elif net < 0:
                sums[row] += int(Fraction(net * sensitivity, unsafe))
    return sums, breaches
