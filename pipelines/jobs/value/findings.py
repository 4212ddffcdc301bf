"""What an optional section of the run file starts from in a batch, and what it adds to the results."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from valuation.engine import Book
from valuation.engine.values import Valuation


@dataclass(frozen=True)
class Portion:
    """A batch's valued policies, on the best estimate."""

    book: Book
    ids: pd.Series
    """One that no other row of the whole book has."""
    groups: pd.MultiIndex
    """What the book's `group` numbers stand for."""
    base: Valuation


@dataclass
class Findings:
    summary: dict[str, Any] = field(default_factory=dict)
    totals: dict[str, float] = field(default_factory=dict)
    groups: dict[str, pd.Series] = field(default_factory=dict)
    """More columns for groups.csv."""
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    """By file name."""
    warnings: list[str] = field(default_factory=list)
