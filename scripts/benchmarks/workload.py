"""Made-up ads workloads: publishers of 10 advertisers × 200 groups, where both limits bind."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

DATA = Path("bench-data")
RECORDS_PER_FILE = 2_500_000
RECORDS_PER_PERSON, ROWS_PER_PERSON, MEAN_AMOUNT = 10, 4, 5
SUPPLY_PER_MONEY = 0.9


@dataclass(frozen=True)
class Workload:
    name: str = "standard"
    records: int = 20_000_000
    publishers: int = 1000
    advertisers: int = 10
    groups: int = 200
    bid_chance: float = 0.8
    uuids: bool = False
    csv: bool = False
    busiest_share: float = 0  # of all records, held by one individual
    first_publisher_size: int = 1
    unevenness: float = 0  # advertisers' amounts run from 1 - this to 1 + this times the mean

    def job(self) -> Path:
        """The job file; the data is written on first use."""
        folder = DATA / self.name
        if not (folder / "job.yaml").exists():
            (folder / "records").mkdir(parents=True, exist_ok=True)
            rng = np.random.default_rng(1)
            self._write_public_tables(folder, rng)
            for start in range(0, self.records, RECORDS_PER_FILE):
                table = self._records(min(RECORDS_PER_FILE, self.records - start), rng)
                if self.csv:
                    plain = pyarrow.csv.WriteOptions(quoting_style="none", quoting_header="none")
                    pyarrow.csv.write_csv(table, folder / "records" / f"{start}.csv", plain)
                else:
                    pq.write_table(table, folder / "records" / f"{start}.parquet")
            (folder / "job.yaml").write_text(
                "problem: {kind: ads, bids: bids.parquet, inventory: inventory.parquet}\n"
                "records: records\n"
                "privacy: {epsilon: 1, delta: 1e-6, sensitivity: 100}\n"
                "output: out\n"
            )
        return folder / "job.yaml"

    def _records(self, count: int, rng: np.random.Generator) -> pa.Table:
        # Low ids are more active, so some people pass the sensitivity and get clipped.
        person = (self.records // RECORDS_PER_PERSON * rng.random(count) ** 1.5).astype(np.int64)
        person[rng.random(count) < self.busiest_share] = 0
        favourite = rng.integers(ROWS_PER_PERSON, size=count)
        row = (person * 6007 + favourite * 250_007) % (self.publishers * self.advertisers)
        wealth = 1 + np.linspace(-1, 1, self.advertisers)[row % self.advertisers] * self.unevenness
        return pa.table(
            {
                "individual": _uuids(person) if self.uuids else person,
                "publisher": _labels("p", row // self.advertisers),
                "advertiser": _labels("a", row % self.advertisers),
                "amount": np.round(rng.exponential(MEAN_AMOUNT, count) * wealth, 2),
            }
        )

    def _write_public_tables(self, folder: Path, rng: np.random.Generator) -> None:
        sizes = np.full(self.publishers, self.groups)
        sizes[0] *= self.first_publisher_size
        publisher = np.repeat(np.arange(self.publishers), sizes)
        group = np.concatenate([np.arange(size) for size in sizes])
        money = self.records * MEAN_AMOUNT / self.publishers / sizes[publisher]
        supply = np.ceil(SUPPLY_PER_MONEY * money * rng.uniform(0.2, 1.8, len(group)))
        keys = {"publisher": _labels("p", publisher), "group": _labels("g", group)}
        pq.write_table(pa.table(keys | {"impressions": supply}), folder / "inventory.parquet")

        line, advertiser = np.nonzero(rng.random((len(group), self.advertisers)) < self.bid_chance)
        bids = pa.table(keys).take(line).append_column("advertiser", _labels("a", advertiser))
        bids = bids.append_column("price", pa.array(rng.integers(1, 10_001, len(line)) / 10_000))
        pq.write_table(bids, folder / "bids.parquet", row_group_size=200_000)


def _labels(prefix: str, numbers: np.ndarray) -> pa.Array:
    return pc.binary_join_element_wise(prefix, pa.array(numbers).cast(pa.string()), "")


def _uuids(person: np.ndarray) -> pa.Array:
    digits = np.frombuffer(b"0123456789abcdef", np.uint8)
    text = digits[
        np.random.default_rng(2).integers(16, size=(person.max() + 1, 36), dtype=np.uint8)
    ]
    text[:, [8, 13, 18, 23]] = ord("-")
    return pa.array(text.view("S36").ravel()).cast(pa.string()).take(person)
