"""One pass over the records: bring each individual's amounts together and measure them."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import pyarrow as pa

from privopt.engine.exchange import Spread, by_bucket, chunks, collected, packed, runs, split_by_key
from privopt.engine.spark.failures import is_damaged_file
from privopt.errors import InputError, PrivoptError, RetryableError
from privopt.exact import ExactInts, Ints, Mask, added
from privopt.private.amounts import Amounts, Nets, netted
from privopt.private.faults import Fault
from privopt.private.ids import compact
from privopt.private.records import RecordParser
from privopt.tables.spec import RowError

if TYPE_CHECKING:
    from privopt.tables.reader import Table

BUCKET_BYTES = 4 << 20
# Past this many numbers, the tasks' results are added up on executors before the driver gets them.
COLLECTED_NUMBERS = 20_000_000

_UNMATCHED_KEPT = 1000

Batches = Iterable[pa.RecordBatch]
Split = Callable[[pa.Array, int], Iterator[tuple[int, Ints]]]
In = TypeVar("In")
Out = TypeVar("Out")
# Gets all the nets of some individuals, and returns vectors that add up over individuals.
Measure = Callable[[Nets], dict[str, ExactInts]]


@dataclass
class Tally:
    """NOT PRIVATE. It does not depend on the records' order or partitioning, `unmatched` aside."""

    vectors: dict[str, ExactInts] = field(default_factory=dict)
    faults: Counter[Fault] = field(default_factory=Counter)
    records: int = 0
    unmatched_records: int = 0
    unmatched: Counter[tuple[str, str]] = field(default_factory=Counter)  # the commonest keys
    unreadable_file: RowError | None = None
    unsafe: Counter[str] = field(default_factory=Counter)  # as in `Parsed`

    def add(self, other: "Tally") -> None:
        for name, vector in other.vectors.items():
            self.vectors[name] = (
                added(vector, self.vectors[name]) if name in self.vectors else vector
            )
        self.faults += other.faults
        self.unsafe += other.unsafe
        self.unreadable_file = self.unreadable_file or other.unreadable_file
        self.records += other.records
        self.unmatched_records += other.unmatched_records
        self.unmatched = Counter(
            dict((self.unmatched + other.unmatched).most_common(_UNMATCHED_KEPT))
        )

    def vector(self, name: str, length: int) -> ExactInts:
        return self.vectors.get(name, np.zeros(length, np.int64))


def scatter(
    batches: Batches,
    parser: RecordParser,
    buckets: int,
    name_unmatched: bool = False,
    split: Split = split_by_key,
) -> Iterator[pa.RecordBatch]:
    """Sends each valid record to its individual's bucket, and counts of the rest to bucket 0."""
    counts = Tally()
    try:
        for batch in chunks(batches):
            parsed = parser.parse(batch)
            seen = Tally({}, parsed.faults, batch.num_rows, int(parsed.unmatched.sum()))
            seen.unsafe = parsed.unsafe
            if name_unmatched:
                seen.unmatched = _count_keys(parser, batch, parsed.unmatched | parsed.misspelt)
            counts.add(seen)
            yield packed(_by_individual(parsed.amounts, buckets, split))
    except RowError as error:
        counts.unreadable_file = error
    yield packed([(0, counts)])


def _by_individual(amounts: Amounts, buckets: int, split: Split) -> Iterator[tuple[int, Amounts]]:
    crowded = 2 * len(amounts.row) / buckets + 1000
    # The bucket follows from the id itself, whatever form this batch travels in.
    order, edges = runs(split(amounts.individual, buckets))
    ordered = replace(amounts, individual=compact(amounts.individual)).take(order)
    for bucket, start, end in edges:
        piece = ordered.slice(start, end)
        # Netting a crowded piece early keeps one very active individual from swamping a task.
        yield bucket, netted(piece).amounts if end - start > crowded else piece


def gather(batches: Batches, measure: Measure) -> Tally:
    """Measures each bucket once all its pieces are in. Requires batches ordered by bucket."""
    total = Tally()
    for _, pieces in by_bucket(batches):
        amounts = []
        for piece in pieces:
            if isinstance(piece, Tally):
                total.add(piece)
            else:
                amounts.append(piece)
        if amounts:
            total.add(Tally(measure(netted(Amounts.joined(amounts)))))
    return total


def tally_records(
    records: "Table", parser: RecordParser, measure: Measure, name_unmatched: bool = False
) -> Tally:
    """NOT PRIVATE. What `measure` makes of every individual's nets, added up."""
    return discreetly(records, lambda: _tallies(records, parser, measure, name_unmatched))


def collectable(rows: int) -> int:
    """How many tasks' sums the driver can take at once."""
    return max(COLLECTED_NUMBERS // max(rows, 1), 1)


def discreetly(records: "Table", work: Callable[[], Iterable[Tally]]) -> Tally:
    """The total of what a pass over the records gives. Its errors never quote a record."""
    total = Tally()
    try:
        for tally in work():
            total.add(tally)
        if total.unreadable_file:
            raise records.explain(total.unreadable_file)
        return total
    except PrivoptError:
        raise
    except Exception as error:
        # Spark's message may quote a record, so neither it nor its traceback goes any further.
        is_damaged = is_damaged_file(error)
        cause = type(error).__name__
    if is_damaged:
        raise InputError(f"{records.label}: a file is damaged or cut short. Export it again.")
    raise RetryableError(
        f"{records.label}: {records.engine.name} failed while summing the records ({cause}). "
        "Nothing was spent. Run again; Spark's own log has the details, which may quote records."
    )


def _tallies(
    records: "Table", parser: RecordParser, measure: Measure, name_unmatched: bool
) -> list[Tally]:
    spread = Spread.sized(records.size, BUCKET_BYTES, records.engine.cores)
    results = collectable(len(parser.sign))

    def gather_task(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        if (first := next((batch for batch in batches if len(batch)), None)) is not None:
            tally = gather(itertools.chain([first], batches), measure)
            yield packed([(first["bucket"][0].as_py() % results, tally)])

    with records.engine.share(parser) as shared:

        def scatter_task(batches: Batches) -> Iterator[pa.RecordBatch]:
            return scatter(batches, shared.value, spread.buckets, name_unmatched)

        pieces = records.map(discreet(scatter_task))
        tallies = pieces.shuffle(spread.partitions).map(discreet(gather_task))
        if spread.partitions > results:
            tallies = tallies.shuffle(results).map(discreet(gather_task))
        return collected(tallies.collect())


def discreet(
    task: Callable[[Iterator[In]], Iterator[Out]],
) -> Callable[[Iterator[In]], Iterator[Out]]:
    """The JVM logs a failed task's message, so an unforeseen error keeps only its type."""

    def run(batches: Iterator[In]) -> Iterator[Out]:
        try:
            yield from task(batches)
            return
        except Exception as error:
            cause = type(error).__name__
        raise RuntimeError(f"{cause} in a task that reads records; its message is withheld")

    return run


def _count_keys(
    parser: RecordParser, batch: pa.RecordBatch, chosen: Mask
) -> Counter[tuple[str, str]]:
    problems, names = parser.row_keys(batch.filter(chosen))
    pairs = zip(problems.to_pylist(), names.to_pylist(), strict=True)
    return Counter((problem or "", name or "") for problem, name in pairs)
