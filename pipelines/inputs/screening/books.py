"""A batch's rows as a book: first with defaults, for the rules, and then with its blanks, for the formulas."""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pandas as pd

from pipelines.inputs.products import own_columns
from pipelines.inputs.run import Run
from pipelines.inputs.screening.verdicts import Verdicts
from pipelines.readers.tabular.numbers import BLANKS
from schemas.columns import FLAGS, IN_MONTHS, NUMBER_COLUMNS, WHOLE_NUMBER_COLUMNS, code_key
from schemas.policies import Breach
from schemas.policy_rules import Blanks, Traits
from valuation.engine.book import Book
from valuation.formulas.tables import text_code
from valuation.products.columns import ALIVE, AS_NUMBER, DEAD, LIFE_STATUSES, NUMBER_DEFAULTS, heading_of

_DEFAULTS = dict.fromkeys(NUMBER_COLUMNS, 0) | {"premium_term": -1, "premium_frequency": -1}
_DEFAULTS |= dict.fromkeys(("count", "mortality_factor", "mortality_factor_2"), 1)
_STATUSES = dict.fromkeys(("alive", "a", "living"), ALIVE) | dict.fromkeys(("dead", "d", "deceased"), DEAD)
_HARDLY_CODES = ("null", "\\n", "nan", "<na>", "#n/a", "#ref!", "#value!")
_NO_FREQUENCY = "blank, and the premium is per instalment: give a frequency here, or in the product"


def without_unread(
    problems: pd.DataFrame, codes: np.ndarray, derived: Collection[str], run: Run
) -> pd.DataFrame:
    """A column of the user's own need hold a number only where the policy's product reads it as one."""
    own = (
        problems["column"].isin(list(run.formula_columns.keys() - {*derived, *IN_MONTHS.values()})).to_numpy()
    )
    if not own.any():
        return problems
    kept, products = ~own, codes[problems["position"]]
    for product in np.unique(products[own]).tolist():
        numbers = [
            heading_of(name)
            for name in own_columns(run.full_basis.model(product))
            if name.startswith(AS_NUMBER)
        ]
        kept |= (products == product) & problems["column"].isin(numbers).to_numpy()
    return problems[kept]


def filled_book(
    frame: pd.DataFrame, codes: np.ndarray, traits: Traits, run: Run, verdicts: Verdicts
) -> tuple[Book, Blanks]:
    """Every row, with defaults in place of blanks and of all that a rejected row holds."""
    columns: dict[str, Any] = {name: np.int32(value) for name, value in _DEFAULTS.items()}
    columns["issue_age"] = np.zeros(len(frame), dtype=np.int32)
    blank: dict[str, Any] = dict.fromkeys(NUMBER_COLUMNS, np.True_)
    all_passed = verdicts.passed.all()
    for name in (name for name in NUMBER_COLUMNS if name in frame):
        values = frame[name].to_numpy()
        blank[name] = np.isnan(values)
        if not (all_passed and not blank[name].any()):
            values = np.where(blank[name] | ~verdicts.passed, _DEFAULTS[name], values)
        is_whole = name in WHOLE_NUMBER_COLUMNS and IN_MONTHS.get(name) not in frame
        columns[name] = values.astype(np.int32) if is_whole else values
    book = Book(**columns, product=codes, **_statuses(frame, verdicts))

    frequency, is_immediate = book.premium_frequency, traits.annuity & (book.deferment == 0)
    per_instalment = run.settings.policies.premium_per == "instalment"
    if per_instalment:
        stated = np.array(["premium_frequency" in each.model_fields_set for each in run.products.values()])
        unknown = (frequency < 0) & ~stated[codes] & (book.annual_premium > 0)
        verdicts.reject([Breach("premium_frequency", _NO_FREQUENCY, unknown & ~is_immediate)])
    if np.any(frequency < 0):
        defaults = np.array([product.premium_frequency for product in run.products.values()], dtype=np.int32)
        is_one = len(set(defaults[traits.used])) == 1
        frequency = np.where(frequency < 0, defaults[traits.used[0] if is_one else codes], frequency)
    if np.any(traits.annuity):
        frequency = np.where(is_immediate, np.int32(0), frequency)
    changes: dict[str, Any] = {"premium_frequency": frequency}
    if per_instalment:
        changes["annual_premium"] = book.annual_premium * np.maximum(frequency, 1)
    calendar = any(
        "calendar_year" in run.full_basis.model(code).scope.used
        for code in traits.used
        if run.has_formulas(code)
    )
    if calendar or any(table.base_years for table in run.basis.tables):
        day = run.settings.valuation_date
        changes["issue_month"] = 12 * day.year + day.month - book.duration_months
    for name in ("issue_age_2", "mortality_factor_2"):
        if name in frame:
            is_read = traits.two_lives | traits.reads(name)
            changes[name] = np.where(is_read, columns[name], _DEFAULTS[name])
    return book.replace(**changes), blank


def _statuses(frame: pd.DataFrame, verdicts: Verdicts) -> dict[str, Any]:
    statuses = {}
    for name in LIFE_STATUSES:
        if (column := heading_of(name) or "") in frame:
            meant = [_STATUSES.get(code_key(column, code), np.nan) for code in frame[column].cat.categories]
            statuses[name] = np.array([*meant, ALIVE])[frame[column].cat.codes.to_numpy()]
            verdicts.reject(
                [
                    Breach(
                        column,
                        'not "alive" or "dead": say what it means in policies.values',
                        np.isnan(statuses[name]),
                    )
                ]
            )
    return statuses


def formula_book(book: Book, blank: Blanks, frame: pd.DataFrame, traits: Traits, run: Run) -> Book:
    """A column with no default is blank again, and the user's own columns are added."""
    columns: dict[str, Any] = {}
    for name in (
        name for name, default in NUMBER_DEFAULTS.items() if np.isnan(default) and name != "issue_age"
    ):
        if np.any(blank[name]):
            columns[name] = np.nan if np.all(blank[name]) else np.where(blank[name], np.nan, book[name])
    for code in filter(run.has_formulas, traits.used):
        for name in own_columns(run.full_basis.model(code)):
            if name not in columns and name not in LIFE_STATUSES:
                columns[name] = _own_column(name, frame, run)
    return book.replace(**columns)


def doubtful_texts(frame: pd.DataFrame, run: Run) -> Iterator[tuple[str, np.ndarray]]:
    """Rows whose text a formula takes as it stands, though it may mean a blank, or the formula's own yes or no."""
    for name, column in run.formula_columns.items():
        if not column.is_text:
            continue
        codes = frame[name].astype("category").cat
        words = np.array([*(str(code).casefold() for code in codes.categories), ""], dtype=object)
        positions = codes.codes.to_numpy()
        written = {text.strip().casefold() for text in column.compared_with}
        yield (
            f"a word such as NULL in {name}, which a formula takes as text, not as a blank (see policies.values)",
            np.isin(words, [word for word in _HARDLY_CODES if word not in written])[positions],
        )
        for text in sorted(written & set(FLAGS)):
            others = [word for word in FLAGS if FLAGS[word] == FLAGS[text] and word not in written]
            yield (
                f"another word for '{text}' in {name}, which a formula's comparison takes as unequal "
                f"(test {name} on its own, or see policies.values)",
                np.isin(words, others)[positions],
            )


def _own_column(name: str, frame: pd.DataFrame, run: Run) -> Any:
    values = frame.get(name, frame.get(heading_of(name)))
    if values is None or values.dtype.kind == "f":
        return np.nan if values is None else values.to_numpy()
    codes = values.astype("category").cat
    own = run.formula_columns.get(heading_of(name) or "")
    # Only where a formula reads the column as text can NA be a code.
    blanks = BLANKS if own and not own.is_text else ()
    meant = [np.nan if code in blanks else text_code(code) for code in codes.categories]
    found = np.array([*meant, np.nan])[codes.codes.to_numpy()]
    if (numbers := frame.get(AS_NUMBER + str(values.name))) is None:
        return found
    # Text such as 1.000,5 is a number in the file's format; yes and no stay words.
    is_word = np.array([*(str(code).casefold() in FLAGS for code in codes.categories), True])[
        codes.codes.to_numpy()
    ]
    return np.where(is_word | numbers.isna(), found, numbers)
