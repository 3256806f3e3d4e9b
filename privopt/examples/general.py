"""Two community kitchens plan a week's meals at least cost.

The meals that people ask for (a `>=` row) and the hours that they volunteer (a `<=` row) are
private. Meals can always be bought in, so there is a plan whatever the noise.
"""

import numpy as np
import pandas as pd

# The cost of a meal, and the hours of work and of oven time that it takes.
MEALS = {
    "stew": (1.8, 0.25, 0.02),
    "bake": (1.4, 0.2, 0.06),
    "salad": (2.3, 0.1, 0.0),
    "bought": (5.5, 0.0, 0.0),
}
OVEN_HOURS = {"east": 120, "west": 90}
DINERS, VOLUNTEERS = 1200, 260


def tables() -> dict[str, pd.DataFrame]:
    random = np.random.default_rng(3)
    variables, constraints, coefficients = [], [], []
    records: list[tuple[str, str, str, int]] = []
    for kitchen, oven_hours in OVEN_HOURS.items():
        constraints += [
            (kitchen, "meals", ">=", 0, True),
            (kitchen, "work", "<=", 160, True),  # the paid staff's hours, before any volunteer's
            (kitchen, "oven", "<=", oven_hours, False),
        ]
        for meal, (cost, work, oven) in MEALS.items():
            variables.append((kitchen, meal, cost, 0, 1500 if meal == "salad" else None))
            uses = {"meals": 1, "work": work, "oven": oven}
            coefficients += [(kitchen, row, meal, value) for row, value in uses.items() if value]
        for row, people, most in (("meals", DINERS, 7), ("work", VOLUNTEERS, 6)):
            for amount in random.integers(1, most + 1, people):
                records.append((f"person-{len(records):04}", kitchen, row, amount))
    contents = {
        "variables.csv": (variables, "problem variable objective lower upper"),
        "constraints.csv": (constraints, "problem constraint sense bound private"),
        "coefficients.csv": (coefficients, "problem constraint variable value"),
        "signups.csv": (records, "individual problem constraint amount"),
    }
    return {
        name: pd.DataFrame(rows, columns=header.split())
        for name, (rows, header) in contents.items()
    }
