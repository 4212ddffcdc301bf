"""The profit test of one policy."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from valuation.engine import Basis, Book
from valuation.engine.basis import FractionalAges
from valuation.interest import InterestModel
from valuation.interest.curves import as_interest
from valuation.limits import MAX_YEARS, YEARS
from valuation.mortality import MortalityBasis, MortalityLaw, MortalityTable
from valuation.products.built_in import Product
from valuation.products.expansion import decrement_column, expand
from valuation.profit.book import ProfitBasis, book_profits, profit_test_of
from valuation.profit.emergence import Floor
from valuation.profit.measures import ProfitTest

Mortality = MortalityBasis | MortalityTable | MortalityLaw
Interest = float | InterestModel

_WHOLE = ("issue_age", "issue_age_2", "term", "premium_term", "deferment", "guarantee", "duration_months")
_AMOUNTS = ("sum_assured", "annual_premium", "declared_bonus", "fund_value", "mortality_factor")
_OTHERS = ("premium_frequency", "issue_year", "mortality_factor_2")


def profit_test(
    product: Product,
    mortality: Mortality | Sequence[Mortality],
    interest: Interest,
    *,
    issue_age: int,
    sum_assured: float,
    annual_premium: float,
    earned_interest: Interest | None = None,
    risk_discount_rate: Interest | None = None,
    experience: Product | None = None,
    experience_mortality: Mortality | Sequence[Mortality] | None = None,
    reserves: Sequence[float] | None = None,
    floor: Floor = None,
    fractional_ages: FractionalAges = "udd",
    **policy: float,
) -> ProfitTest:
    """Test one policy, reserved for on `product`, `mortality` and `interest`. Experience defaults to the same.

    `policy` is any more policy columns, such as `term`. `mortality` is a table, or a list: the first life's,
    any second life's, then one for each further decrement. `reserves` are held at time 0 and at the end of each
    year but the last, in place of those calculated; for a unit-linked product they are the non-unit reserves.
    """
    columns = {"issue_age": issue_age, "sum_assured": sum_assured, "annual_premium": annual_premium} | policy
    book = _one_policy(product, columns)
    experience = experience or product
    if _contract(experience) != _contract(product):
        raise ValueError(
            "The experience must be of the same product: the same type, benefit, lives and ways out."
        )
    given_mortality = mortality if experience_mortality is None else experience_mortality
    earned = as_interest(interest if earned_interest is None else earned_interest)
    risk = earned if risk_discount_rate is None else as_interest(risk_discount_rate)
    basis = ProfitBasis(
        _basis(product, mortality, fractional_ages, book),
        as_interest(interest).expected_discount,
        _basis(experience, given_mortality, fractional_ages, book),
        earned.expected_discount,
        risk.expected_discount,
        floor,
    )
    given = None
    if reserves is not None:
        if not 0 < len(reserves) < YEARS or not np.isfinite(reserves).all():
            raise ValueError(
                "reserves must be numbers: one for time 0, and one for each year's end but the last."
            )
        given = np.pad(np.array(reserves, dtype=float), (0, YEARS - len(reserves)))
    profits = book_profits(book, book, basis, given)
    tested = profit_test_of(profits.years[0], profits.measures["pv_premiums"][0], basis.risk)
    if reserves is not None and len(reserves) < (years := len(tested.signature) - 1):
        raise ValueError(
            f"The policy runs for {years} years, so it needs {years} reserves, not {len(reserves)}."
        )
    return tested


def _contract(product: Product) -> tuple[Any, ...]:
    kind = (product.is_unit_linked, product.fund is None, product.bonuses is None, len(product.decrements))
    return product.type, product.benefit, product.lives, product.survivor_share, product.annuity_timing, *kind


def _one_policy(product: Product, columns: dict[str, Any]) -> Book:
    for name, value in columns.items():
        if name not in (known := (*_WHOLE, *_AMOUNTS, *_OTHERS)):
            raise ValueError(f"{name} is not a policy column. They are: {', '.join(known)}.")
        most = MAX_YEARS * (12 if name == "duration_months" else 1) if name in _WHOLE else 1e15
        if not 0 <= value <= most or (name in _WHOLE and value != int(value)):
            raise ValueError(
                f"{name} is {value}, and must be {'whole, ' * (name in _WHOLE)}from 0 to {most:g}."
            )
    if columns.get("premium_frequency", 1) not in (0, 1, 2, 4, 12):
        raise ValueError("premium_frequency must be 0 (single), 1, 2, 4 or 12.")
    if product.type == "whole_life":
        columns["term"] = 0
    elif not columns.get("term") and (
        product.type != "annuity" or product.benefit in ("decreasing", "mortgage")
    ):
        raise ValueError("This product needs a term, in years.")
    if product.type != "annuity" and (columns.get("deferment") or columns.get("guarantee")):
        raise ValueError("Only an annuity has a deferment or a guarantee.")
    if product.type == "annuity" and not columns.get("deferment"):
        columns["premium_frequency"] = 0
    two_lives = product.lives != "single"
    if two_lives and "issue_age_2" not in columns:
        raise ValueError("The product is on two lives: give issue_age_2.")
    tables = {decrement_column(index): index + 1 for index in range(len(product.decrements))}
    defaults: dict[str, Any] = {
        "term": 0,
        "declared_bonus": 0.0,
        "fund_value": 0.0,
        "table_2": int(two_lives),
    }
    columns = defaults | tables | columns
    book = Book(**columns, issue_month=12 * columns.get("issue_year", 0))
    if book.deferment + max(book.term, book.guarantee) > MAX_YEARS:
        raise ValueError(f"The deferment and the term or guarantee come to over {MAX_YEARS} years.")
    if book.term and book.duration_months > 12 * (book.deferment + book.term):
        raise ValueError("The policy has expired: duration_months is past its term.")
    return book.replace(issue_age=np.array([int(book.issue_age)]))


def _basis(
    product: Product, mortality: Mortality | Sequence[Mortality], fractional_ages: FractionalAges, book: Book
) -> Basis:
    ages = [book.issue_age[0], *([] if product.lives == "single" else [int(book.issue_age_2)])]
    listed = list(mortality) if isinstance(mortality, Sequence) else [mortality] * len(ages)
    if len(listed) != (wanted := len(ages) + len(product.decrements)):
        raise ValueError(f"Give {wanted} tables: one for each life, then one for each further decrement.")
    tables = []
    for index, each in enumerate(listed):
        table = each.table() if isinstance(each, MortalityLaw) else each
        tables.append(
            table if isinstance(table, MortalityBasis) else MortalityBasis(table, closed=index < len(ages))
        )
        if tables[-1].base_years and not book.issue_month:
            raise ValueError("Improved mortality depends on the calendar: give issue_year.")
    basis = Basis([expand(product)], tables, fractional_ages)
    end = int(book.deferment + book.term) if book.term else MAX_YEARS
    exposed = min(book.deferment if product.type == "annuity" else end, basis.lives.years[0, ages[0]])
    for index, table in enumerate(tables):
        age, until = (ages[index], end) if index < len(ages) else (ages[0], exposed)
        if not basis.lives.covers(
            *np.array([[index], [age], [book.duration_months // 12], [until]], dtype=np.int64)
        ):
            raise ValueError(f"{table.table.name} lacks a rate that a life aged {age} at issue needs.")
    return basis
