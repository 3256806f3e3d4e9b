"""The solve under shared budgets, beside the per-publisher one and one undivided HiGHS solve."""

from functools import partial
from pathlib import Path

import pandas as pd
import pyarrow.parquet as pq

from privopt.job import pipeline
from privopt.job.context import open_job
from scripts.benchmarks.baseline import by_linprog
from scripts.benchmarks.measure import best_of, manifest, new_id, privopt, report
from scripts.benchmarks.workload import Workload

SCOPE = "problem.budget_scope"
UNDIVIDED_SECONDS = 180


def run(workload: Workload) -> None:
    job, releases = workload.job(), {"publisher": new_id(), "shared": new_id()}
    warm = {}
    with open_job(job) as outer:
        for scope, release in releases.items():
            with open_job(job, release, outer.engine.session, overrides={SCOPE: scope}) as context:
                pipeline.release(context, release)
                warm[scope] = best_of(2, partial(pipeline.solve, context, release))
    cold = {s: privopt("solve", job, id_, f"{SCOPE}={s}").seconds for s, id_ in releases.items()}
    for label, seconds in (("command", cold), ("warm", warm)):
        alone, coupled = seconds.values()
        report(
            f"shared solve, {workload.name}, {label}",
            f"{coupled:.1f} s, per publisher {alone:.1f} s: {coupled / alone:.2f}x its time",
        )
    found = manifest(job, releases["shared"])
    report("  certified gap", f"{found['gap'] / found['objective']:.4%}")
    _undivided(job.parent, releases["shared"], found["objective"])


def many_advertisers() -> None:
    """1,000 advertisers, of whom 8 bid for a group. The bids grow fourfold, twice."""
    for publishers in (100, 400, 1600):
        workload = Workload(
            f"advertisers-{publishers}",
            records=2_000_000,
            publishers=publishers,
            advertisers=1000,
            bid_chance=0.008,
            unevenness=0.9,
        )
        job, release = workload.job(), new_id()
        run = privopt("run", job, release, f"{SCOPE}=shared", "privacy.sensitivity=20")
        found, bids = manifest(job, release), pq.read_metadata(job.with_name("bids.parquet"))
        report(
            f"1,000 shared budgets, {bids.num_rows:,} bids",
            f"{run.seconds:.1f} s, driver {run.megabytes:,.0f} MB, "
            f"in all {run.all_megabytes:,.0f} MB, "
            f"certified gap {found['gap'] / found['objective']:.4%}",
        )


def _undivided(folder: Path, release: str, revenue: float) -> None:
    inventory = pd.read_parquet(folder / "inventory.parquet").reset_index(names="supply_row")
    bounds = pd.read_parquet(folder / "out" / release / "bounds").reset_index(names="budget_row")
    bids = pd.read_parquet(folder / "bids.parquet").merge(inventory).merge(bounds)
    columns = (bids.budget_row, bids.supply_row, bids.price, inventory.impressions, bounds.bound)
    arrays, found = [column.to_numpy() for column in columns], []
    options = {"method": "highs-ipm", "options": {"time_limit": UNDIVIDED_SECONDS}}
    seconds = best_of(1, lambda: found.append(by_linprog(*arrays, **options)))
    [sold] = found
    result = (
        "not finished" if sold is None else f"ours is {revenue / (bids.price @ sold):.4%} of it"
    )
    report("  one undivided HiGHS solve", f"{seconds:.0f} s, {result}")
