"""Turn a policy's terms into a book and a basis that the engine can trust."""

from dataclasses import replace
from typing import Any, Literal, get_args, get_origin, get_type_hints

import numpy as np
from numpy.typing import ArrayLike

from valuation.arguments import checked, checked_choice
from valuation.arrays import Integers
from valuation.calculator.lives import JointLife, Life, TwoLives
from valuation.engine import Basis, Book
from valuation.limits import LAST_ISSUE_YEAR, MAX_YEARS
from valuation.products.built_in import Product
from valuation.products.columns import ALIVE, LIFE_STATUSES
from valuation.products.expansion import expand

_EXPENSE_AMOUNTS = ("initial", "initial_commission", "renewal_commission", "maintenance", "claim")


def whole(values: ArrayLike, name: str, least: int = 0, most: int = MAX_YEARS) -> Integers:
    numbers = checked(values, name, least=least, most=most)
    if (numbers % 1).any():
        raise ValueError(f"{name} is {numbers[numbers % 1 > 0][0]:g}, and a Policy needs a whole number.")
    return numbers.astype(np.int64)


def issued_product(product: Product, life: Life | TwoLives) -> Product:
    """The product as it applies to these lives."""
    _check_product(product)
    lives = _lives_of(life)
    kind: Any = (
        "single" if len(lives) == 1 else "first_death" if isinstance(life, JointLife) else "last_survivor"
    )
    if product.lives not in ("single", kind):
        needed = "JointLife" if product.lives == "first_death" else "LastSurvivor"
        raise ValueError(f'A product with lives = "{product.lives}" needs a {needed}(first, second).')
    if (
        len({each.fractional_ages for each in lives}) > 1
        or len({each.issue_year for each in lives} - {None}) > 1
    ):
        raise ValueError("The two lives of a Policy need the same fractional_ages and issue_year.")
    return replace(product, lives=kind, sum_assured_at="issue")


def engine_basis(product: Product, life: Life | TwoLives) -> Basis:
    lives = _lives_of(life)
    return Basis([expand(product)], [each.basis for each in lives], lives[0].fractional_ages)


def _lives_of(life: Life | TwoLives) -> list[Life]:
    if not isinstance(life, Life | TwoLives):
        raise ValueError(f"A Policy is on a Life, a JointLife or a LastSurvivor, not on {life!r}.")
    return [life.first, life.second] if isinstance(life, TwoLives) else [life]


def _check_product(product: Product) -> None:
    for part in filter(None, (product, product.expenses, product.bonuses)):
        for name, hint in get_type_hints(type(part)).items():
            if get_origin(hint) is Literal:
                checked_choice(getattr(part, name), name, get_args(hint))
    if product.fund is not None or product.decrements:
        raise ValueError("A Policy takes no fund and no further decrements. Value such products in a run.")
    checked(product.lapse_rates, "A lapse rate", least=0, most=1)
    checked(product.surrender_values, "A surrender value", least=0)
    checked(product.survivor_share, "survivor_share", least=0, most=1)
    checked(product.profit_loading, "profit_loading")
    for name in ("benefit_growth", "mortgage_rate"):
        checked(getattr(product, name), name, above=-1)
    for name in _EXPENSE_AMOUNTS:
        checked(getattr(product.expenses, name), name, least=0)
    checked(product.expenses.inflation, "inflation", above=-1)
    whole(product.expenses.maintenance_from_year, "maintenance_from_year", least=1)


def engine_columns(
    product: Product,
    life: Life | TwoLives,
    term: ArrayLike | None,
    sum_assured: ArrayLike,
    premium_term: ArrayLike | None,
    premium_frequency: int,
    deferment: ArrayLike,
    guarantee: ArrayLike,
) -> dict[str, Any]:
    """The book's columns, not yet broadcast."""
    is_annuity, lives = product.type == "annuity", _lives_of(life)
    if term is not None and product.type == "whole_life":
        raise ValueError("A whole life policy has no term. Leave it out, or give premium_term.")
    if term is None and (
        product.benefit in ("decreasing", "mortgage") or not (is_annuity or product.type == "whole_life")
    ):
        raise ValueError(f"This {product.type} policy needs a term.")
    deferred, certain = whole(deferment, "deferment"), whole(guarantee, "guarantee")
    if not is_annuity and (deferred.any() or certain.any()):
        raise ValueError("deferment and guarantee are for annuities. Life.assurance can defer an assurance.")
    if any(np.any(each.duration) for each in lives):
        raise ValueError("A Policy starts at the life's selection. Leave out duration, and value it with at.")
    years = 0 if term is None else whole(term, "term", least=1)
    cover = MAX_YEARS if term is None else whole(deferred + years, "deferment plus term")
    paying = (
        whole(premium_term, "premium_term") if premium_term is not None else deferred if is_annuity else cover
    )
    for name, given, most in (
        ("premium_term", paying, deferred if is_annuity else cover),
        ("guarantee", certain, cover - deferred),
    ):
        given, most = np.broadcast_arrays(given, most)
        for index in np.flatnonzero(given > most)[:1]:
            raise ValueError(f"{name} is {given.flat[index]}, and must be at most {most.flat[index]} here.")
    checked_choice(premium_frequency, "premium_frequency", (0, 1, 2, 4, 12))
    return {
        "issue_age": whole(lives[0].age, "age"),
        "issue_age_2": whole(lives[-1].age, "age"),
        "table_2": len(lives) - 1,
        "issue_month": 12
        * whole(lives[0].issue_year or lives[-1].issue_year or 0, "issue_year", 0, LAST_ISSUE_YEAR),
        "sum_assured": checked(sum_assured, "sum_assured", least=0),
        "declared_bonus": 0.0,
        "term": years,
        "premium_term": paying,
        "premium_frequency": np.where(np.asarray(paying) == 0, 0, premium_frequency),
        "deferment": deferred,
        "guarantee": certain,
    }


def checked_book(columns: dict[str, Any], basis: Basis) -> tuple[Book, tuple[int, ...]]:
    """A row for each element of the broadcast columns, in force at its duration; and their shape."""
    arrays = np.broadcast_arrays(*columns.values())
    flat: dict[str, Any] = {name: array.flatten() for name, array in zip(columns, arrays, strict=True)}
    book = Book(**flat)
    months, years = book.column("duration_months"), np.where(book.term, book.deferment + book.term, MAX_YEARS)
    for row in np.flatnonzero(months > 12 * years)[:1]:
        raise ValueError(f"The time {months[row] / 12:g} is after the policy's end, at {years[row]} years.")
    for index, table in enumerate(basis.tables):
        ages = (book.issue_age, book.issue_age_2)[index]
        alive = book.column(LIFE_STATUSES[index]) == ALIVE
        for row in np.flatnonzero(
            alive & ~basis.lives.covers(np.full(len(book), index), ages, months // 12, years)
        )[:1]:
            raise ValueError(
                f"{table.table.name} lacks a rate for a life aged {ages[row] + table.age_shift + months[row] // 12} "
                f"or for a later year of the policy. Its ultimate rates are for ages {table.table.first_age} to "
                f"{table.table.last_age}."
            )
    return book, arrays[0].shape
