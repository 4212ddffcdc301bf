"""From a batch of rows to a book of valid policies."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pipelines.inputs.run import Run
from pipelines.inputs.screening.books import doubtful_texts, filled_book, formula_book, without_unread
from pipelines.inputs.screening.cessions import cessions, with_fractions
from pipelines.inputs.screening.currencies import currencies_in
from pipelines.inputs.screening.dates import from_dates, is_issued_later, is_placeholder
from pipelines.inputs.screening.exclusions import excluded_rows, list_excluded
from pipelines.inputs.screening.missing import reject_for_formulas
from pipelines.inputs.screening.surrenders import unmatched_surrender_values
from pipelines.inputs.screening.tables import assign_tables
from pipelines.inputs.screening.verdicts import NAME_THE_COLUMN, Verdicts, as_text
from pipelines.inputs.statements import on_another_age_basis
from pipelines.readers.policies import PolicyBatch
from schemas.columns import IN_MONTHS, code_key
from schemas.errors import InputError
from schemas.policies import ISSUED_LATER, LARGEST_AMOUNT, Breach, value_breaches
from schemas.policy_rules import HAS_A_FUND, Traits, in_force_breaches, suspect_values, term_breaches
from schemas.text import TEXT
from valuation.arrays import Floats
from valuation.engine.basis import parts_of
from valuation.engine.book import Book
from valuation.limits import MAX_YEARS

_ALWAYS_NEEDED = ("policy_id", "product", "issue_age", "duration_months")
_FROM_DATES = {
    "issue_age": ("date_of_birth", "issue_date"),
    "issue_age_2": ("date_of_birth_2", "issue_date"),
    "duration_months": ("issue_date",),
    **{years: (months,) for years, months in IN_MONTHS.items()},
}
_TOO_FAR_AHEAD = f"the cover would end over {MAX_YEARS} years from now: correct the date of issue"
_NEUTRAL_IF_BLANK = ("count", "mortality_factor", "mortality_factor_2")


@dataclass(frozen=True)
class Screened:
    """Every row of a batch is in just one of `policies`, `expired`, `rejected` and `excluded`."""

    book: Book
    policies: pd.DataFrame
    """The book's rows as read, with the run file's product codes, and ages and durations from any dates."""
    expired: pd.DataFrame
    rejected: pd.DataFrame
    excluded: pd.DataFrame
    amounts: dict[str, tuple[float, float]]
    """The count and sum assured, where those can be read, of the rows with each outcome that the summary totals."""
    currencies: set[tuple[str, str]]
    """Each column and currency sign in the rows that are valued."""
    suspects: dict[str, tuple[int, str]]
    """What is suspect in some policies of the book, how many, and the first one's id."""
    cessions: dict[str, Floats]
    """For each treaty: the rows of which it takes a part, their count, and its part of their sum assured."""

    @property
    def others(self) -> dict[str, pd.DataFrame]:
        """The listings of the rows that are not valued."""
        return {"expired": self.expired, "rejected": self.rejected, "excluded": self.excluded}


def check_columns(present: Collection[str], run: Run) -> None:
    """Refuse policies that lack a column which every row needs."""
    named = run.where_columns + run.settings.report.group_by
    if all(run.built_in):
        named.insert(0, "sum_assured")
    for column in (*_ALWAYS_NEEDED, *named):
        dates = _FROM_DATES.get(column, ())
        if column not in present and not (dates and all(date in present for date in dates)):
            names = column + (f", nor {' with '.join(dates)}" if dates else "")
            raise InputError(f"The policies have no column {names}. {NAME_THE_COLUMN.capitalize()}.")


def screen(
    batch: PolicyBatch, run: Run, *, on_trust: bool = False, columns: Collection[str] | None = None
) -> Screened:
    """Only a projection shows whether formulas meet a missing value. `on_trust` leaves that to the caller.

    `columns` are those that the caller needs of the valued policies; by default, all.
    """
    frame, verdicts = batch.frame.copy(deep=False), Verdicts(batch, excluded_rows(batch, run))
    codes, unknown = _product_codes(frame["product"], run)
    traits = Traits(run.built_in, run.full_basis.model, codes)
    frame["product"] = pd.Categorical.from_codes(
        codes, pd.Index(list(run.products), dtype=TEXT), validate=False
    )
    problems = batch.problems
    for term in ("term", IN_MONTHS["term"]):
        if term in frame and np.any(traits.whole_life):
            frame[term] = np.where(traits.whole_life, np.nan, frame[term])
            whole_life = np.broadcast_to(traits.whole_life, len(frame))[problems["position"]]
            problems = problems[~(whole_life & (problems["column"] == term))]
    verdicts.add(without_unread(problems, codes, batch.reads, run))
    if run.settings.policies.future_issues == "reject":
        is_later = is_issued_later(frame, run.settings.valuation_date)
        by_date = is_issued_later(frame.filter(["issue_date"]), run.settings.valuation_date)
        for column, rows in (("issue_date", by_date), ("duration_months", is_later & ~by_date)):
            if rows.any():
                verdicts.reject_all(Breach(column, ISSUED_LATER, rows))
    _fill_from_dates(frame, run, verdicts)
    for breach in value_breaches(frame):
        verdicts.reject_all(breach)
    _fill_from_months(frame, verdicts)
    for name in filter(batch.reads.__contains__, _NEUTRAL_IF_BLANK):
        verdicts.suspect(
            f"a derived {name} that is blank, and so is taken as 1", frame[name].isna().to_numpy()
        )
    verdicts.reject(
        [Breach("product", "blank: give a product's code", batch.frame["product"].isna().to_numpy())]
    )
    verdicts.reject(
        [Breach("product", "not a product of the run file: add a [products] section for it", unknown)]
    )

    book, blank = filled_book(frame, codes, traits, run, verdicts)
    verdicts.reject(term_breaches(book, traits, blank))
    expired = (
        verdicts.passed
        & traits.built_in
        & (book.term > 0)
        & (book.duration_months > 12 * book.deferment + 12 * book.term)
    )
    verdicts.reject(in_force_breaches(book, traits, blank, from_issue=run.pricing is not None), ~expired)
    book = assign_tables(book, dict(frame.items()), run, traits, verdicts.passed & ~expired, verdicts)
    for what, rows in suspect_values(book, traits, blank):
        if not (what == HAS_A_FUND and run.paths):
            verdicts.suspect(what, rows)
    for what, rows in on_another_age_basis(batch.frame, book, traits.two_lives, run):
        verdicts.suspect(what, rows)
    for what, rows in doubtful_texts(frame, run):
        verdicts.suspect(what, rows)
    book = formula_book(book, blank, frame, traits, run)
    book = with_fractions(book, dict(frame.items()), run, verdicts.passed & ~expired, verdicts)
    verdicts.reject([Breach("duration_months", _TOO_FAR_AHEAD, _end_too_late(book, verdicts.passed, run))])
    if any(map(run.has_formulas, traits.used)):
        expired = reject_for_formulas(book, frame, expired, run, verdicts, on_trust=on_trust)

    valued, ids = verdicts.passed & ~expired, frame["policy_id"]
    for what, rows in unmatched_surrender_values(book, valued, run):
        verdicts.suspect(what, rows)
    found = {what: rows & valued for what, rows in verdicts.suspects.items()}
    suspects = {
        what: (int(rows.sum()), ids.iloc[rows.argmax()]) for what, rows in found.items() if rows.any()
    }
    terms = [name for name in ("term", "term_months") if name in batch.frame]
    shown = [name for name in ("product", "duration_months", *terms, "count", "sum_assured") if name in frame]
    ended = frame[shown].iloc[np.flatnonzero(expired)].reset_index(drop=True)
    totalled = {"left_out": ~verdicts.passed & ~verdicts.excluded}
    if run.settings.policies.can_exclude:
        totalled |= {"valued": valued, "expired": expired, "excluded": verdicts.excluded}
    if run.settings.policies.future_issues == "value":
        totalled["future_issues"] = valued & is_issued_later(frame, run.settings.valuation_date)
    amounts = {name: _amounts(frame, rows) for name, rows in totalled.items()}
    currencies = currencies_in(batch, valued, run)
    frame = frame if columns is None else frame[[name for name in frame if name in columns]]
    if not valued.all():
        kept = np.flatnonzero(valued)
        book, frame = book.take(kept), frame.take(kept).reset_index(drop=True)
    listing = verdicts.listing(np.flatnonzero(expired), **{name: as_text(ended[name]) for name in shown})
    rejected, excluded = verdicts.rejected(), list_excluded(verdicts)
    return Screened(
        book, frame, listing, rejected, excluded, amounts, currencies, suspects, cessions(book, run)
    )


def _product_codes(products: pd.Series, run: Run) -> tuple[np.ndarray, np.ndarray]:
    known = {code_key("product", code): index for index, code in enumerate(run.products)}
    meant = [known.get(code_key("product", code), -1) for code in products.cat.categories]
    codes = np.array([*meant, -1], dtype=np.int32)[products.cat.codes.to_numpy()]
    unknown = codes < 0
    codes[unknown] = codes.max(initial=0)
    return codes, unknown


def _fill_from_dates(frame: pd.DataFrame, run: Run, verdicts: Verdicts) -> None:
    for column, implied in from_dates(
        frame, run.settings.valuation_date, run.settings.mortality.age_basis
    ).items():
        if column != "duration_months":
            birth = column.replace("issue_age", "date_of_birth")
            verdicts.suspect(f"a {birth} that looks like a placeholder", is_placeholder(frame[birth]))
            used = frame[column].isna().to_numpy() if column in frame else np.True_
            verdicts.reject(
                [Breach(birth, "after the issue date: correct one of them", used & (implied < 0))]
            )
            implied[implied < 0] = np.nan
        if column in frame:
            given = frame[column].to_numpy()
            verdicts.suspect(
                f"a {column} that the dates contradict, and which is used", np.abs(given - implied) > 0
            )
            implied = np.where(np.isnan(given), implied, given)
        frame[column] = implied


def _end_too_late(book: Book, passed: np.ndarray, run: Run) -> np.ndarray:
    """Which future issues have cover beyond the last month that can be projected."""
    too_late, future = np.zeros(len(book), dtype=bool), np.flatnonzero(passed & (book.duration_months < 0))
    for product, rows, part in parts_of(book.take(future)) if len(future) else ():
        months = run.basis.evaluate([run.basis.model(product).months], part)[0]
        too_late[future[rows]] = months - part.duration_months > 12 * MAX_YEARS
    return too_late


def _fill_from_months(frame: pd.DataFrame, verdicts: Verdicts) -> None:
    """In years. Twelve times such a fraction is exactly its months again, though twelve times a sum is not."""
    for column, months in IN_MONTHS.items():
        if months in frame:
            years = frame[months].to_numpy() / 12
            if column in frame:
                given = frame[column].to_numpy()
                verdicts.suspect(
                    f"a {column} that {months} contradicts, and which is used", np.abs(given - years) > 0
                )
                years = np.where(np.isnan(given), years, given)
            frame[column] = years


def _amounts(frame: pd.DataFrame, flags: np.ndarray) -> tuple[float, float]:
    def credible(column: str, otherwise: float) -> np.ndarray:
        if column not in frame:
            return np.full(np.count_nonzero(flags), otherwise)
        values = frame[column].to_numpy()[flags]
        values[~((values >= 0) & (values <= LARGEST_AMOUNT))] = otherwise
        return values

    count = credible("count", 1.0)
    return float(count.sum()), float((count * credible("sum_assured", 0.0)).sum())
