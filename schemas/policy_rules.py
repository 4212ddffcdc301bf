"""What a policy's values must be together, given its product. The books here have defaults in place of blanks.

A defined product has few such rules: whatever its formulas need and lack rejects the policy.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from schemas.columns import IN_MONTHS
from schemas.policies import Breach
from valuation.arrays import Flags
from valuation.engine.book import Book
from valuation.engine.model import Model
from valuation.limits import MAX_YEARS
from valuation.products.built_in import Product
from valuation.products.columns import AS_NUMBER, DEAD, LIFE_STATUSES

Blanks = Mapping[str, Any]
"""For each column, whether each policy leaves it blank; or one flag for them all."""

HAS_A_FUND = (
    "a fund, whose guarantees are valued on one growth path, without their time value: see [guarantees]"
)
_OLDEST_CREDIBLE = 131
_IF_IGNORED = {"mortality_factor": 1, "premium_term": -1} | dict.fromkeys(
    ("deferment", "guarantee", "declared_bonus", "fund_value"), 0
)
_GUARANTEE_RUNS_ON = (
    "dead, but guaranteed instalments may remain: enter them as a single life that is alive, "
    "with the guarantee as its term"
)


class Traits:
    """What each policy's product is like: a flag for each policy, or one where all the products agree."""

    def __init__(
        self, products: Sequence[Product | None], model_of: Callable[[int], Model], codes: np.ndarray
    ) -> None:
        """`products` has None for a defined one."""
        self._codes, self.used = codes, np.flatnonzero(np.bincount(codes, minlength=len(products))).tolist()
        self._products, self._model_of = products, model_of
        each = self.each
        self.built_in = each(lambda product: True)
        self.annuity = each(lambda product: product.type == "annuity")
        self.whole_life = each(lambda product: product.type == "whole_life")
        self.runs_down = each(lambda product: product.benefit in ("decreasing", "mortgage"))
        self.has_bonuses = each(lambda product: product.bonuses is not None)
        self.has_fund = each(lambda product: product.fund is not None)
        self.reads_mortality = each(lambda product: True, lambda model: "table" in model.columns)
        self.reads_returns = each(lambda product: False, lambda model: "fund_return" in model.scope.used)
        self.two_lives = each(
            lambda product: product.lives != "single",
            lambda model: not {"table_2", "issue_age_2"}.isdisjoint(model.columns),
        )
        self.last_survivor = each(
            lambda product: product.lives == "last_survivor",
            lambda model: not set(LIFE_STATUSES).isdisjoint(model.columns),
        )

    def each(
        self, built_in: Callable[[Product], bool], defined: Callable[[Model], bool] = lambda model: False
    ) -> Any:
        flags = np.zeros(len(self._products), dtype=bool)
        for code in self.used:
            product = self._products[code]
            flags[code] = built_in(product) if product else defined(self._model_of(code))
        return flags[self._codes] if flags[self.used].any() != flags[self.used].all() else flags.any()

    def reads(self, column: str) -> Any:
        """Whether the product does: a built-in one may, through a formula of the user's."""
        readers = [code for code in self.used if column in self._model_of(code).columns]
        return np.isin(self._codes, readers) if 0 < len(readers) < len(self.used) else np.bool_(bool(readers))

    def ignores(self, column: str) -> Any:
        names = {column, AS_NUMBER + IN_MONTHS.get(column, column)}
        return self.each(lambda product: False, lambda model: names.isdisjoint(model.columns))


def cover_months(book: Book) -> np.ndarray:
    return np.where(book.term == 0, 12 * MAX_YEARS, 12 * book.deferment + 12 * book.term)


def years_begun(months: Any) -> Any:
    return (np.asarray(months, dtype=np.int32) + 11) // 12


def term_breaches(book: Book, traits: Traits, blank: Blanks) -> Iterator[Breach]:
    """The rules that a policy must meet even to be called expired."""
    yield Breach("issue_age", "blank: give issue_age, or date_of_birth and issue_date", blank["issue_age"])
    yield Breach("duration_months", "blank: give duration_months or issue_date", blank["duration_months"])
    yield Breach("sum_assured", "blank: give the benefit", blank["sum_assured"] & traits.built_in)
    needs_term = (traits.built_in & ~(traits.annuity | traits.whole_life)) | traits.runs_down
    yield Breach("term", "blank or 0, and the product needs a term", needs_term & (book.term == 0))
    for column in ("deferment", "guarantee"):
        years = getattr(book, column)
        yield Breach(
            column,
            "only an annuity can have this: leave it blank",
            traits.built_in & ~traits.annuity & (years > 0),
        )
    if np.any(book.deferment):
        too_long = book.deferment + np.maximum(book.term, book.guarantee) > MAX_YEARS
        yield Breach(
            "deferment", f"with the term or guarantee, over the limit of {MAX_YEARS} years", too_long
        )


def in_force_breaches(book: Book, traits: Traits, blank: Blanks, *, from_issue: bool) -> Iterator[Breach]:
    """The further rules for a policy that is to be valued; `from_issue` where it is to be priced too."""
    if np.any(blank["annual_premium"]):
        immediate = traits.annuity & (book.deferment == 0)
        unpaid = traits.built_in & blank["annual_premium"] & ~immediate & _premium_still_due(book, traits)
        yield Breach("annual_premium", "blank, but premiums are still due: give the premium, or 0", unpaid)

    first_dead, second_dead = (np.equal(book[name], DEAD) for name in LIFE_STATUSES)
    nobody = first_dead & (~traits.last_survivor | second_dead)
    if np.any(nobody):
        guaranteed = (book.guarantee > 0) & (
            book.duration_months <= 12 * book.deferment + 12 * book.guarantee
        )
        yield Breach("life_status", _GUARANTEE_RUNS_ON, nobody & guaranteed)
    ended = "dead, so the policy has ended: leave it out"
    yield Breach("life_status", ended, nobody)
    yield Breach("life_status_2", ended, second_dead & traits.two_lives & ~traits.last_survivor)
    yield Breach(
        "issue_age_2",
        "blank, and the product is on two lives: give issue_age_2 or date_of_birth_2",
        traits.built_in
        & traits.two_lives
        & blank["issue_age_2"]
        & (np.logical_not(second_dead) | from_issue),
    )
    for column, kind, has_it in (
        ("declared_bonus", "with_profits", traits.has_bonuses),
        ("fund_value", "unit_linked or accumulating", traits.has_fund),
    ):
        if np.any(has_it):
            missing = has_it & blank[column] & (book.duration_months > 0)
            yield Breach(column, f"blank, and the product is {kind}: give it, or 0", missing)
        yield Breach(
            column,
            f"given, but the product has no {kind} section",
            traits.built_in & ~has_it & (getattr(book, column) > 0),
        )


def _premium_still_due(book: Book, traits: Traits) -> Flags:
    default = np.where(traits.annuity, book.deferment, MAX_YEARS)
    months = np.minimum(12 * np.where(book.premium_term < 0, default, book.premium_term), cover_months(book))
    step = 12 // np.maximum(book.premium_frequency, 1)
    last = np.where(book.premium_frequency == 0, 0, (months - 1) // step * step)
    return np.maximum(book.duration_months, 0) <= last


def suspect_values(book: Book, traits: Traits, blank: Blanks) -> Iterator[tuple[str, Any]]:
    """What is legal but calls for a warning: what to say that the policies have, and which they are."""
    yield HAS_A_FUND, traits.has_fund | traits.reads_returns
    protection = traits.built_in & ~(traits.annuity | traits.has_fund) & (book.premium_frequency != 0)
    yield "an annual_premium above the sum_assured", protection & (book.annual_premium > book.sum_assured)
    yield "a sum_assured of 0", traits.built_in & ~traits.has_fund & (book.sum_assured == 0)
    if np.max(book.issue_age, initial=0) + np.max(book.term, initial=0) > _OLDEST_CREDIBLE:
        beyond = traits.built_in & (book.term > 0) & (book.issue_age + book.term > _OLDEST_CREDIBLE)
        yield f"a term that runs past age {_OLDEST_CREDIBLE} (terms are in years, not months)", beyond
    yield (
        "a guarantee beyond the term, where payments stop",
        traits.built_in & (book.guarantee > book.term) & (book.term > 0),
    )
    if np.any(is_to_start := book.duration_months < 0):
        for column in ("fund_value", "declared_bonus"):
            yield (
                f"a {column} before the start of cover, which is valued as held from that start",
                is_to_start & (book[column] > 0),
            )
    yield "a mortality_factor of 0", book.mortality_factor == 0
    yield "a mortality_factor of 20 or more (1.5 means +50%)", book.mortality_factor >= 20
    if np.any(book.premium_term >= 0):
        never_paid = (
            traits.built_in
            & (book.premium_term == 0)
            & (book.premium_frequency != 0)
            & (book.annual_premium > 0)
        )
        yield "a premium but a premium_term of 0, so no premiums are valued", never_paid
        yield (
            "a premium_term beyond the cover, where premiums stop",
            traits.built_in & (12 * book.premium_term > cover_months(book)),
        )
    yield (
        "a second life on a single-life product, which ignores it",
        ~(traits.two_lives | traits.reads("issue_age_2") | blank["issue_age_2"]),
    )
    for column, default in _IF_IGNORED.items() if not np.all(traits.built_in) else ():
        yield (
            f"a {column} that the product's definition does not read",
            traits.ignores(column) & (book[column] != default),
        )
