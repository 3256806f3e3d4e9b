"""Solves every problem with `mapInPandas`, and writes the allocations as Parquet."""

import base64
import logging
import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import pandas as pd

from privopt.exact import Floats
from privopt.solver.bundle import Bundle, Bundles
from privopt.solver.problem import ALLOCATED, Answer, Problem

Given = TypeVar("Given")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class AllocationColumns:
    problem: str
    keys: tuple[str, ...]
    values: tuple[str, ...]

    @property
    def schema(self) -> str:
        texts = [f"`{name}` string" for name in (self.problem, *self.keys)]
        return ", ".join([*texts, *(f"`{name}` double" for name in self.values)])


@dataclass(frozen=True)
class Outcome:
    """What the driver gets from a bundle: answers without allocations, and each row's use."""

    answers: list[Answer]
    row_counts: list[int]
    used: Floats


def solve_each(bundle: Bundle, bounds: Floats) -> list[Answer]:
    pairs = zip(bundle.problems, bundle.rows, strict=True)
    return [solve_safely(problem, bounds[rows]) for problem, rows in pairs]


def solve_safely(problem: Problem, bounds: Floats) -> Answer:
    """One problem's failure never takes down the others."""
    try:
        return problem.solve(bounds)
    except MemoryError:
        raise
    except Exception as error:
        log.debug("a problem failed", exc_info=True)
        return Answer("failed", note=f"The solver raised {type(error).__name__}: {error}")


def summarised(bundle: Bundle, answers: list[Answer]) -> Outcome:
    used = np.zeros(max((int(rows.max(initial=-1)) for rows in bundle.rows), default=-1) + 1)
    for rows, answer in zip(bundle.rows, answers, strict=True):
        if answer.status in ALLOCATED:
            used[rows] += answer.used
    bare = [replace(answer, allocation={}, used=used[:0]) for answer in answers]
    return Outcome(bare, [len(rows) for rows in bundle.rows], used)


def write_allocations(
    bundles: Bundles,
    solve: Callable[[Bundle, Given], list[Answer]],
    given: Mapping[int, Given],
    columns: AllocationColumns,
    path: str,
) -> dict[int, Outcome]:
    from pyspark.sql import Observation
    from pyspark.sql import functions as F

    shared = bundles.frame.sparkSession.sparkContext.broadcast(dict(given))
    names = [columns.problem, *columns.keys, *columns.values]

    def task(batches: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        for batch in batches:
            for id_, packed in zip(batch["id"], batch["bundle"], strict=True):
                bundle = pickle.loads(packed)
                answers = solve(bundle, shared.value[id_])
                yield from _allocation_frames(bundle.keys, answers, columns)
                outcome = pickle.dumps((id_, summarised(bundle, answers)))
                yield pd.DataFrame({**{name: [None] for name in names}, "outcome": [outcome]})

    # The outcomes ride along with the very rows that get written, so the two cannot disagree.
    outcomes = Observation()
    solved = bundles.frame.mapInPandas(task, f"{columns.schema}, outcome binary")
    # As one string, since Spark 4.0 cannot hand an observed list to Python.
    as_text = F.concat_ws(",", F.collect_list(F.base64("outcome")))
    observed = solved.observe(outcomes, as_text.alias("outcomes"))
    try:
        observed.where(F.col("outcome").isNull()).drop("outcome").write.parquet(path)
    finally:
        shared.destroy()
    encoded = filter(None, outcomes.get["outcomes"].split(","))
    return dict(pickle.loads(base64.b64decode(outcome)) for outcome in encoded)


def _allocation_frames(
    keys: list[str], answers: list[Answer], columns: AllocationColumns
) -> Iterator[pd.DataFrame]:
    """At most one frame for the whole bundle, since pandas is slow to make many."""
    allocated = [(k, a.allocation) for k, a in zip(keys, answers, strict=True) if a.allocation]
    counts = [len(allocation[columns.values[0]]) for _, allocation in allocated]
    if sum(counts):
        table = {
            columns.problem: np.repeat(np.array([key for key, _ in allocated], object), counts)
        }
        for name in (*columns.keys, *columns.values):
            table[name] = np.concatenate([allocation[name] for _, allocation in allocated])
        yield pd.DataFrame({**table, "outcome": None})
