"""Three publishers, six advertisers, and the pledges of 12,000 made-up people."""

import itertools

import numpy as np
import pandas as pd

PUBLISHERS = ["daily-news", "recipe-box", "sport-now"]
ADVERTISERS = ["bikes", "books", "coffee", "games", "shoes", "travel"]
GROUPS = ["home", "search", "video", "articles", "newsletter", "mobile-app", "podcast", "forum"]


def tables() -> dict[str, pd.DataFrame]:
    rng = np.random.default_rng(0)
    triples = itertools.product(PUBLISHERS, ADVERTISERS, GROUPS)
    bids = pd.DataFrame(triples, columns=["publisher", "advertiser", "group"])
    bids["price"] = rng.integers(2, 40, len(bids)) / 100
    inventory = pd.DataFrame(itertools.product(PUBLISHERS, GROUPS), columns=["publisher", "group"])
    inventory["impressions"] = rng.integers(10, 50, len(inventory)) * 1000
    pledges = 30_000
    records = pd.DataFrame(
        {
            "individual": [f"u{person:05d}" for person in rng.integers(0, 12_000, pledges)],
            "publisher": rng.choice(PUBLISHERS, pledges, p=[0.45, 0.25, 0.3]),
            "advertiser": rng.choice(ADVERTISERS, pledges, p=[0.3, 0.25, 0.2, 0.15, 0.09, 0.01]),
            "amount": rng.gamma(2, 4, pledges).round(2),
        }
    )
    return {
        "bids.csv": bids[rng.random(len(bids)) < 0.8],
        "inventory.csv": inventory,
        "pledges.csv": records,
    }
