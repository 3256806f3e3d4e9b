"""Clipping each individual to what they have left of a series' allowance. Lemma 13.

What each has used stays on the executors: it is read beside the records, and written in the same
task that clips them, so the sums and the debits cannot disagree.
"""

import pickle
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from privopt.engine.exchange import Spread, by_bucket, chunks, packed, split_by_id
from privopt.engine.interface import Batches
from privopt.exact import ExactInts, Ints
from privopt.mechanism.privacy import Privacy
from privopt.private.amounts import Amounts, Nets, netted, sums_by_row
from privopt.private.clip import clip, room_used
from privopt.private.ids import restored
from privopt.private.records import RecordParser
from privopt.private.tally import BUCKET_BYTES, Tally, collectable, discreet, discreetly, scatter
from privopt.tables.spec import Column, RowError, Schema
from privopt.tables.table import Table

USED = Schema((Column("individual", is_id=True), Column("used", "number")))
_WRITTEN = pa.schema({"individual": pa.string(), "used": pa.int64()})


@dataclass(frozen=True)
class Used:
    """What some individuals have used so far. Ids are text, however the records hold them."""

    individual: pa.Array
    used: Ints

    @staticmethod
    def joined(pieces: list["Used"]) -> "Used":
        ids = pa.concat_arrays([pa.array([], pa.large_string()), *(p.individual for p in pieces)])
        return Used(ids, np.concatenate([np.zeros(0, np.int64), *(p.used for p in pieces)]))

    def totals(self) -> ExactInts:
        """How many there are and what they have used, by which a partial state is noticed."""
        high, low = np.divmod(self.used, 2**31)
        return np.array([len(self.used), int(high.sum()) * 2**31 + int(low.sum())], object)


def debited(
    nets: Nets, before: Used, privacy: Privacy, allowance: int, rows: int
) -> tuple[ExactInts, Used]:
    """The sums with each individual clipped to what they have left, and everyone's use after it."""
    ids = restored(nets.amounts.individual.take(nets.starts)).cast(pa.large_string())
    place = pc.index_in(ids, value_set=before.individual).fill_null(-1).to_numpy()
    room = np.minimum(allowance - np.append(before.used, 0)[place], privacy.room)
    clipped, _ = clip(nets.in_units(privacy.exact_unit), nets.starts, room, privacy.noise)
    debit, is_known = room_used(clipped, nets.starts, privacy.noise), place >= 0
    used = before.used.copy()
    used[place[is_known]] += debit[is_known]
    after = [Used(before.individual, used), Used(ids.filter(~is_known), debit[~is_known])]
    return sums_by_row(nets.amounts.row, clipped, rows), Used.joined(after)


def tally_and_debit(
    records: Table,
    parser: RecordParser,
    privacy: Privacy,
    allowance: int,
    before: Table | None,
    folder: str,
) -> Tally:
    """Writes the new use to `folder`. Gives "clipped" sums, and "before" and "after" totals."""
    engine, rows = records.engine, len(parser.sign)
    size = records.size + (before.size if before else 0)
    spread = Spread.sized(size, BUCKET_BYTES, engine.cores)

    def settle(frames: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame | bytes]:
        total = Tally()
        for _, pieces in by_bucket(map(pa.RecordBatch.from_pandas, frames)):
            after = _settled(pieces, total, privacy, allowance, rows)
            if len(after.used):
                ids = after.individual.to_numpy(zero_copy_only=False)
                yield pd.DataFrame({"individual": ids, "used": after.used})
        yield pickle.dumps(total)

    def work() -> Iterable[Tally]:
        with engine.share(parser) as shared:
            pieces = records.map(
                discreet(
                    lambda cells: scatter(cells, shared.value, spread.buckets, split=split_by_id)
                )
            )
            if before:
                pieces = pieces.union(before.map(discreet(lambda cells: _scatter(cells, spread))))
            together = pieces.shuffle(min(spread.partitions, collectable(rows)))
            return map(pickle.loads, together.write_parquet(discreet(settle), _WRITTEN, folder))

    return discreetly(records, work)


def _scatter(batches: Batches, spread: Spread) -> Batches:
    try:
        for batch in chunks(batches):
            ids, used = batch["individual"].cast(pa.large_string()), batch["used"].to_numpy()
            yield packed(
                (bucket, Used(ids.take(positions), used[positions]))
                for bucket, positions in split_by_id(ids, spread.buckets)
            )
    except RowError:
        return  # the totals then fall short of the state's index, which stops the run


def _settled(
    pieces: Iterable[object], total: Tally, privacy: Privacy, allowance: int, rows: int
) -> Used:
    """One bucket's use after this release. Its sums are added to `total`."""
    found = list(pieces)
    for counts in (piece for piece in found if isinstance(piece, Tally)):
        total.add(counts)
    before = after = Used.joined([piece for piece in found if isinstance(piece, Used)])
    if amounts := [piece for piece in found if isinstance(piece, Amounts)]:
        sums, after = debited(netted(Amounts.joined(amounts)), before, privacy, allowance, rows)
        total.add(Tally({"clipped": sums}))
    total.add(Tally({"before": before.totals(), "after": after.totals()}))
    return after
