"""Pharmacies supply hospitals with a drug, in two regions. Each patient's doses are private."""

import numpy as np
import pandas as pd

PHARMACIES = {"north": ("Aldgate", "Brookfield", "Castle Hill"), "south": ("Dunmore", "Eastwick")}
HOSPITALS = {
    "north": ("City General", "Lakeside", "Mercy", "St Anne"),
    "south": ("Harbour", "Riverside", "University"),
}
PATIENTS_PER_REGION = 3000
MOST_DOSES = 3


def tables() -> dict[str, pd.DataFrame]:
    random = np.random.default_rng(1)
    routes, supply, records = [], [], []
    for region, pharmacies in PHARMACIES.items():
        hospitals = HOSPITALS[region]
        place = {name: random.uniform(0, 60, 2) for name in pharmacies + hospitals}
        for pharmacy in pharmacies:
            # The region holds enough for every patient's longest course, and so for any noise.
            supply.append((region, pharmacy, MOST_DOSES * PATIENTS_PER_REGION // len(pharmacies)))
            for hospital in hospitals:
                kilometres = float(np.linalg.norm(place[pharmacy] - place[hospital]))
                routes.append((region, pharmacy, hospital, round(0.5 + 0.04 * kilometres, 2)))
        shares = random.dirichlet(np.full(len(hospitals), 6))
        admitted_to = random.choice(hospitals, PATIENTS_PER_REGION, p=shares)
        for number, hospital in enumerate(admitted_to):
            doses = random.integers(1, MOST_DOSES + 1)
            records.append((f"{region[0].upper()}{number:05}", region, hospital, doses))
    return {
        "routes.csv": pd.DataFrame(routes, columns=["region", "source", "destination", "cost"]),
        "supply.csv": pd.DataFrame(supply, columns=["region", "source", "capacity"]),
        "prescriptions.csv": pd.DataFrame(
            records, columns=["patient", "region", "hospital", "doses"]
        ),
    }
