"""The policy columns that formulas read, and what a book calls them."""

import math

from valuation.formulas.tables import text_code

NUMBER_DEFAULTS = {
    **dict.fromkeys(("issue_age", "issue_age_2", "term", "premium_term", "sum_assured"), math.nan),
    **dict.fromkeys(("annual_premium", "surrender_value", "declared_bonus", "fund_value"), math.nan),
    **dict.fromkeys(("duration_months", "deferment", "guarantee"), 0),
    **dict.fromkeys(("premium_frequency", "count", "mortality_factor", "mortality_factor_2"), 1.0),
}
"""The standard columns that hold numbers, which a book has under their own names."""
TERMS_OF_COVER = (
    *("issue_age", "issue_age_2", "duration_months", "term", "premium_term", "premium_frequency"),
    *("deferment", "guarantee"),
)
"""Those of them that are whole numbers."""
DATES = ("date_of_birth", "date_of_birth_2", "issue_date")

AS_NUMBER, AS_TEXT, AS_EITHER = "number:", "text:", "either:"
"""Before any other column's name: how it is read. The last serves only to tell whether it is blank."""
LIFE_STATUSES = (f"{AS_TEXT}life_status", f"{AS_TEXT}life_status_2")
ALIVE, DEAD = text_code("alive"), text_code("dead")


def heading_of(name: str) -> str | None:
    """The policy column behind one of a book's, if there is one."""
    if name.startswith((AS_NUMBER, AS_TEXT, AS_EITHER)):
        return name.partition(":")[2]
    return name if name in NUMBER_DEFAULTS else None


def as_number(heading: str) -> str:
    """A book's name for a policy column that is read as a number."""
    return heading if heading in NUMBER_DEFAULTS else AS_NUMBER + heading


def is_balance(name: str) -> bool:
    """Whether a book's column that opens an account can be taken to change from one valuation to the next."""
    return name in ("fund_value", "declared_bonus") or name.startswith(AS_NUMBER)
