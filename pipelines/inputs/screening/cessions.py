"""What each treaty takes of each row."""

import numpy as np

from pipelines.inputs.run import Run
from pipelines.inputs.screening.tables import Columns, holds
from pipelines.inputs.screening.verdicts import Verdicts
from schemas.errors import blamed_on
from schemas.policies import Breach
from valuation.arrays import Flags, Floats
from valuation.engine.book import Book
from valuation.products.treaties import ceded_fractions, fraction_column


def with_fractions(book: Book, columns: Columns, run: Run, live: Flags, verdicts: Verdicts) -> Book:
    matches = []
    for rule in run.treaties:
        rows = live & np.isin(np.arange(len(run.products)), rule.products + rule.unfit)[book.product]
        with blamed_on(rule.place):
            tests = {column: holds(columns, column, values) for column, values in rule.where.items()}
        blanks = {column: columns[column].isna().to_numpy() for column in tests if column in columns}
        could_match = np.logical_and.reduce(
            [rows, *(tests[column] | blank for column, blank in blanks.items())]
        )
        for column, blank in blanks.items():
            if "" not in rule.where[column]:
                verdicts.suspect(f"a blank {column}, and so no cover under {rule.place}", could_match & blank)
        for test in tests.values():
            rows &= test
        if rule.unfit:
            reason = (
                f"{rule.place} cannot be applied to it: narrow that `where`, or give the product a section"
            )
            verdicts.reject([Breach("product", reason, rows & np.isin(book.product, rule.unfit))])
        if rule.treaty.retention:
            reason = f"blank, and the retention of {rule.place} is set against it: give it"
            verdicts.reject([Breach("sum_assured", reason, rows & np.isnan(book.sum_assured))])
        matches.append(rows)
    return book.replace(**ceded_fractions([rule.treaty for rule in run.treaties], matches, book.sum_assured))


def cessions(book: Book, run: Run) -> dict[str, Floats]:
    """As in `Screened`."""
    found = {}
    for position, rule in enumerate(run.treaties):
        taken, count = book[fraction_column(position)], book.column("count")
        sums = (taken > 0, count * (taken > 0), count * taken * np.nan_to_num(book.sum_assured))
        found[rule.treaty.name] = np.array([each.sum() for each in sums], dtype=float)
    return found
