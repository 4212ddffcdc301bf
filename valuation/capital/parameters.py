"""The standard formula's parameters under each regime, with their sources."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Self

import numpy as np

Regime = Literal["solvency2", "solvency2_2027", "solvency_uk"]
RISKS = ("mortality", "longevity", "disability", "expense", "revision", "lapse", "catastrophe")
Matrix = tuple[tuple[float, ...], ...]


class Sourced(NamedTuple):
    value: Any
    source: str


def _article(number: int, **values: float) -> dict[str, Sourced]:
    return {
        name: Sourced(value, f"Regulation (EU) 2015/35, article {number}") for name, value in values.items()
    }


_CORRELATIONS: Matrix = (
    (1.0, -0.25, 0.25, 0.25, 0.0, 0.0, 0.25),
    (-0.25, 1.0, 0.0, 0.25, 0.25, 0.25, 0.0),
    (0.25, 0.0, 1.0, 0.5, 0.0, 0.0, 0.25),
    (0.25, 0.25, 0.5, 1.0, 0.5, 0.5, 0.25),
    (0.0, 0.25, 0.0, 0.5, 1.0, 0.0, 0.0),
    (0.0, 0.25, 0.0, 0.5, 0.0, 1.0, 0.25),
    (0.25, 0.0, 0.25, 0.25, 0.0, 0.25, 1.0),
)
_SOLVENCY2 = {
    **_article(39, cost_of_capital=0.06),
    **_article(37, taper=1.0, taper_floor=0.0),
    **_article(137, mortality=1.15),
    **_article(138, longevity=0.8),
    **_article(139, disability_first_year=1.35, disability=1.25, recovery=0.8),
    **_article(140, expenses=1.1, expense_inflation=0.01),
    **_article(141, revision=1.03),
    **_article(
        142, lapse_up=1.5, lapse_down=0.5, lapse_most_fall=0.2, mass_lapse=0.4, group_pension_mass_lapse=0.7
    ),
    **_article(143, catastrophe=0.0015),
    **_article(
        204,
        operational_cap=0.3,
        operational_premiums=0.04,
        operational_reserve=0.0045,
        operational_unit_linked=0.25,
    ),
    "correlations": Sourced(_CORRELATIONS, "Regulation (EU) 2015/35, article 136"),
}
_AMENDED, _BRITISH = "Regulation (EU) 2026/269", "SI 2023/1346"
REGIMES: dict[str, dict[str, Sourced]] = {
    "solvency2": _SOLVENCY2,
    "solvency2_2027": _SOLVENCY2
    | {
        "cost_of_capital": Sourced(0.0475, _AMENDED),
        "taper": Sourced(0.96, f"{_AMENDED}, as reported second hand"),
        "taper_floor": Sourced(0.5, _AMENDED),
    },
    "solvency_uk": _SOLVENCY2
    | {
        "cost_of_capital": Sourced(0.04, _BRITISH),
        "taper": Sourced(0.9, _BRITISH),
        "taper_floor": Sourced(0.25, _BRITISH),
    },
}


@dataclass(frozen=True)
class Parameters:
    """The fields are the run file's keys. Each shock is a factor, apart from those that are added and the shares."""

    cost_of_capital: float
    taper: float
    taper_floor: float
    mortality: float
    longevity: float
    disability_first_year: float
    disability: float
    recovery: float
    expenses: float
    expense_inflation: float
    revision: float
    lapse_up: float
    lapse_down: float
    lapse_most_fall: float
    mass_lapse: float
    group_pension_mass_lapse: float
    catastrophe: float
    operational_cap: float
    operational_premiums: float
    operational_reserve: float
    operational_unit_linked: float
    correlations: Matrix
    """Between the `RISKS`."""

    @classmethod
    def of(cls, sourced: Mapping[str, Sourced]) -> Self:
        return cls(**{name: each.value for name, each in sourced.items()})


def check_correlations(rows: list[list[float]]) -> Matrix:
    if len(rows) != len(RISKS) or any(len(row) != len(RISKS) for row in rows):
        raise ValueError(f"give {len(RISKS)} rows of {len(RISKS)} numbers, in the order {', '.join(RISKS)}.")
    matrix = np.array(rows, dtype=float)
    for broken, problem in (
        (np.abs(matrix) > 1, "is outside -1 to 1"),
        (np.diag(np.diag(matrix) != 1), "is not 1"),
        (matrix != matrix.T, "differs from its mirror image, and the matrix must be symmetric"),
    ):
        for row, column in np.argwhere(broken)[:1]:
            raise ValueError(
                f"the correlation of {RISKS[row]} with {RISKS[column]}, {matrix[row, column]:g}, {problem}."
            )
    if (least := np.linalg.eigvalsh(matrix)[0]) < -1e-10:
        raise ValueError(
            f"no risks can have all these correlations at once: the matrix has an eigenvalue of {least:.3g}. "
            "Make it positive semi-definite."
        )
    return tuple(map(tuple, matrix.tolist()))
