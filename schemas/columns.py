"""The policy columns that the valuation understands, and how codes are compared."""

WHOLE_NUMBER_COLUMNS = (
    "issue_age",
    "issue_age_2",
    "duration_months",
    "term",
    "premium_term",
    "premium_frequency",
    "deferment",
    "guarantee",
)
AMOUNT_COLUMNS = (
    "sum_assured",
    "annual_premium",
    "surrender_value",
    "count",
    "mortality_factor",
    "mortality_factor_2",
    "declared_bonus",
    "fund_value",
)
NUMBER_COLUMNS = WHOLE_NUMBER_COLUMNS + AMOUNT_COLUMNS
DATE_COLUMNS = ("date_of_birth", "date_of_birth_2", "issue_date")
CODE_COLUMNS = ("product", "sex", "sex_2", "life_status", "life_status_2")
POLICY_COLUMNS = ("policy_id", *CODE_COLUMNS, *NUMBER_COLUMNS, *DATE_COLUMNS)
IN_MONTHS = {name: f"{name}_months" for name in ("term", "premium_term", "deferment", "guarantee")}
"""For a column in years, the one that serves where it is absent or blank."""
COVER = "cover_id"
"""Tells apart the rows of one policy."""

_SEXES = {"m": "M", "male": "M", "f": "F", "female": "F"}
FLAGS = dict.fromkeys(("true", "yes", "y"), 1.0) | dict.fromkeys(("false", "no", "n"), 0.0)
"""What a formula takes these words for, where it needs a number."""


def tidy_code(column: str, code: object) -> str:
    """The spelling of a code that results show: trimmed, 1.0 as "1", and the sexes as M and F."""
    if isinstance(code, float) and code.is_integer():
        code = int(code)
    text = " ".join(str(code).split())
    return _SEXES.get(text.casefold(), text) if column in ("sex", "sex_2") else text


def code_key(column: str, code: object) -> str:
    """The form in which two codes are compared: case and spacing do not count."""
    return tidy_code(column, code).casefold()
