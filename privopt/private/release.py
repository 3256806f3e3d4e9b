"""Records in, noisy sums out. True sums exist only inside `noisy_sums`."""

from functools import partial

import numpy as np

from privopt.errors import InputError
from privopt.exact import Wholes
from privopt.mechanism.noise import shifted_sums
from privopt.mechanism.privacy import Privacy
from privopt.private.amounts import Nets, sums_by_row
from privopt.private.clip import clip
from privopt.private.records import AMBIGUOUS_AMOUNT, FAULTS
from privopt.private.source import Records
from privopt.private.tally import Tally, tally_records
from privopt.problems.rows import Rows


def noisy_sums(records: Records, rows: Rows, privacy: Privacy) -> Wholes:
    """z in units, in each row's own sense. Spends (ε, δ): call it once for a release."""
    sums = clipped_sums(records, rows, privacy)
    released = shifted_sums(sums, privacy.law(len(rows)))
    in_own_sense: Wholes = released * rows.sign.astype(released.dtype)
    return in_own_sense


def clipped_sums(records: Records, rows: Rows, privacy: Privacy) -> Wholes:
    """NOT PRIVATE. Sums in units and in `<=` form, which one individual moves by at most Δ."""
    measure = partial(measure_clipped, privacy=privacy, rows=len(rows))
    tally = tally_records(records.table, records.parser(rows, privacy.exact_unit), measure)
    _refuse_if_asked(tally, records)
    return tally.vector("clipped", len(rows))


def measure_clipped(nets: Nets, privacy: Privacy, rows: int) -> dict[str, Wholes]:
    clipped, breach = clip(
        nets.in_units(privacy.exact_unit), nets.starts, privacy.sensitivity_units
    )
    sums = sums_by_row(nets.amounts.row, clipped, rows)
    return {"clipped": sums, "breaches": np.array([np.count_nonzero(breach)])}


def _refuse_if_asked(tally: Tally, records: Records) -> None:
    """A refusal tells the operator that such a record exists, and nothing else about it."""
    label, spec = records.table.label, records.spec
    for fault in FAULTS:
        if spec.on_invalid == "refuse" and tally.faults[fault]:
            column, cause = fault
            way_out = (
                'Add `decimal: "."` or `decimal: ","` under records.'
                if fault == AMBIGUOUS_AMOUNT
                else "Mend the records, or add `on_invalid: drop` under records to ignore it."
            )
            raise InputError(
                f'{label}: in some record, column "{spec.columns.get(column, column)}" {cause}.\n'
                f"{way_out} Nothing was spent; `privopt inspect` shows more."
            )
    if spec.on_breach == "refuse" and tally.vector("breaches", 1)[0]:
        raise InputError(
            f"{label}: someone's refunds or demands alone exceed privacy.sensitivity, so no plan "
            "can be both private and within the true limits.\nRaise the sensitivity, or add "
            "`on_breach: clip` under records to keep the limits for the records as clipped. "
            "Nothing was spent; `privopt inspect` shows more."
        )
