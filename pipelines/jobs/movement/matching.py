"""Matching the rows of the exits file to the opening book."""

from collections import Counter
from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd

from pipelines.inputs.screening.dates import month_number
from pipelines.inputs.screening.verdicts import as_text
from pipelines.jobs.movement.books import ABSENT, EXPIRED, REJECTED, Side
from pipelines.readers.policies.ids import frame_keys
from pipelines.readers.tabular.dates import months_and_days
from schemas.columns import COVER
from schemas.text import TEXT
from valuation.arrays import Flags, Floats, Integers
from valuation.movement import ExitRecords
from valuation.movement.causes import DEATH, LAPSE, MATURITY, NO_CAUSE, OTHER, causes_of

NEGLIGIBLE_COUNT = 1e-9
_CAUSES = {"death": DEATH, "lapse": LAPSE, "surrender": LAPSE, "maturity": MATURITY, "expiry": MATURITY}
_NOT_IN_FORCE = {
    ABSENT: "the policy is not in the opening book",
    EXPIRED: "the policy had expired by the opening date",
    REJECTED: "the policy is rejected in the opening run",
}


@dataclass(frozen=True)
class Matched:
    records: ExitRecords
    rows: Integers
    """Each record's place in `exits`."""
    exits: pd.DataFrame
    reasons: np.ndarray
    """Why each of `exits` is not used, or ""."""
    strange_causes: Counter[str]
    named_by: list[str]

    def unmatched(self, unused: Floats) -> pd.DataFrame:
        """The exits that were not used, or not in full. `count` is the part that was not."""
        reasons, count = self.reasons.copy(), self.exits["count"].to_numpy().copy()
        excess = unused > NEGLIGIBLE_COUNT * np.maximum(self.records.counts, 1)
        reasons[self.rows[excess]], count[self.rows] = "no such policy or life was left by then", unused
        listed = self.exits.assign(count=count, reason=pd.array(reasons, dtype=TEXT))[reasons != ""]
        shown = listed[["file", "row", *self.named_by, "date", "cause", "count", "reason"]]
        return shown.assign(date=as_text(shown["date"]))


def match_exits(
    exits: pd.DataFrame, opening: Side, closing_date: date, is_gone: Flags, left: Floats
) -> Matched:
    """`is_gone` marks the opening policies with no record in force at the closing date, and `left` has their counts."""
    start = opening.run.settings.valuation_date
    if COVER in opening.named_by:
        exits = _by_cover(exits, opening, left)
    policy, outcomes = opening.find(frame_keys(exits[opening.named_by]))
    days = exits["date"].to_numpy("datetime64[D]")
    reasons = np.full(len(exits), "", dtype=object)
    for outcome, reason in _NOT_IN_FORCE.items():
        reasons[outcomes == outcome] = reason
    reasons[days <= np.datetime64(start)] = "dated on or before the opening date"
    reasons[days > np.datetime64(closing_date)] = "dated after the closing date"

    rows = np.flatnonzero(reasons == "")
    rows = rows[np.argsort(days[rows], kind="stable")]
    names = exits["cause"].iloc[rows]
    causes = _causes(names, policy[rows], opening, is_gone)
    known = [
        *_CAUSES,
        *(move.name.lower() for product in opening.run.basis.products for move in product.moves),
    ]
    strange = Counter(names[~names.isin(known)])
    rows, causes = rows[causes != NO_CAUSE], causes[causes != NO_CAUSE]
    used, policy = exits.iloc[rows], policy[rows]
    life = used["life"].fillna(0).to_numpy(np.int64, copy=True)
    month = months_and_days(days[rows])[0].astype(np.int64) - month_number(start) - 1
    count = _counts(used["count"].to_numpy(), policy, life * (causes == DEATH), opening, is_gone)
    return Matched(
        ExitRecords(policy, month, causes, count, life), rows, exits, reasons, strange, opening.named_by
    )


def _by_cover(exits: pd.DataFrame, opening: Side, left: Floats) -> pd.DataFrame:
    """An exit that names no cover is of those that it can explain: whose count has fallen, and whose term fits."""
    book, exits = opening.book, exits.reset_index(drop=True)
    covers = opening.frame[opening.named_by].astype(TEXT)
    covers = covers.assign(
        has_fallen=left < book.column("count") - NEGLIGIBLE_COUNT,
        months_left=opening.standing[0] - book.column("duration_months"),
    )
    whole = exits[exits[COVER].isna()].drop(columns=COVER).reset_index().merge(covers, on="policy_id")
    month = (
        months_and_days(whole["date"].to_numpy())[0] - month_number(opening.run.settings.valuation_date) - 1
    )
    fits = np.where(
        whole["cause"].map(_CAUSES) == MATURITY,
        month + 1 >= whole["months_left"],
        month <= whole["months_left"],
    )
    rank = 2 * whole["has_fallen"] + fits
    whole = whole[rank == rank.groupby(whole["index"]).transform("max")].set_index("index")
    found = pd.concat([exits.drop(whole.index), whole[exits.columns]])
    return found.sort_index(kind="stable").reset_index(drop=True)


def _causes(names: pd.Series, policy: Integers, opening: Side, is_gone: Flags) -> Integers:
    """Each exit's cause. A change of state has none, for it is no exit: the closing book shows it."""
    causes = names.map(_CAUSES).fillna(OTHER).to_numpy(np.int64, copy=True)
    products = opening.book.column("product")[policy]
    for product in np.unique(products).tolist():
        definition = opening.run.basis.products[product]
        for name in dict.fromkeys(move.name.lower() for move in definition.moves):
            moves = [move for move in definition.moves if move.name.lower() == name]
            rows = (products == product) & (names == name).to_numpy()
            ends = [move.to is None or move.to in definition.not_in_force for move in moves]
            causes[rows] = _CAUSES.get(moves[0].effective_cause, _CAUSES.get(name, OTHER))
            if moves[0].effective_cause != "death" and not all(ends):
                causes[rows & ~(is_gone[policy] & any(ends))] = NO_CAUSE
    return causes


def _counts(given: Floats, policy: Integers, life: Integers, opening: Side, is_gone: Flags) -> Floats:
    """A blank is one policy; but where the whole record has gone, the blanks share whatever else is unexplained."""
    book, blank = opening.book, np.isnan(given)
    couple, states = np.zeros(len(book), dtype=bool), opening.standing[1]
    for product in np.unique(book.column("product")[policy[life > 0]]).tolist():
        after, rows = (
            causes_of(opening.run.basis.model(product)).after_death,
            book.column("product") == product,
        )
        couple[rows] = ((after > NO_CAUSE) & (after < len(after)))[states[rows]].all(axis=1)
    # Each of a couple's lives has to die for the policy to end.
    weight = np.where(couple[policy] & (life > 0), 0.5, 1.0)
    counts = book.column("count")
    rest = counts - np.bincount(policy, np.nan_to_num(given) * weight, len(book))
    share = rest[policy] / np.bincount(policy, blank * weight, len(book))[policy].clip(min=1)
    one = np.minimum(counts[policy], 1)
    return np.where(blank, np.where(is_gone[policy], np.maximum(share, one), one), given)
