"""Bring the workspace to a cell, reusing whatever it holds from the cell before."""

from valuation.arrays import Floats
from valuation.compiled import inlined, kernel
from valuation.engine.accounts import fill_bonuses, fill_fund
from valuation.engine.book import FIRST_ALIVE, SECOND_ALIVE
from valuation.engine.decrements import (
    fill_rates,
    guarantee_months,
    has_one_state,
    opening_state,
    project_one_state,
    project_states,
)
from valuation.engine.layout import (
    ALIVE,
    BONUS_ACCOUNT,
    COVER,
    DEATH,
    DURATION,
    END,
    FACTOR,
    FACTOR_2,
    FUND_EXPENSE,
    GUARANTEE,
    IN_FORCE,
    ISSUE_AGE,
    ISSUE_AGE_2,
    LAST_CELL,
    NO_ACCOUNT,
    PRODUCT,
    SHAREABLE,
    SINGLE,
    SURRENDER,
    SURVIVAL,
    TABLE,
    TABLE_2,
    Packed,
    Terms,
    Workspace,
)
from valuation.engine.schedule import cover_years, fill_schedule, find_span

# Below this, ratios of the cohort's chances would start to lose digits to underflow.
_LEAST_SHARED_CHANCE = 1e-30


@inlined
def _last_month(packed: Packed, terms: Terms, cell: int) -> int:
    """The policy month at which cover ends, or by which everyone is dead and any guarantee is paid."""
    product = packed.products[terms[PRODUCT, cell]]
    alive = FIRST_ALIVE if product.lives == SINGLE else terms[ALIVE, cell]
    years = packed.years[terms[TABLE, cell], terms[ISSUE_AGE, cell]] if alive & FIRST_ALIVE else 0
    if alive & SECOND_ALIVE:
        years = max(years, packed.years[terms[TABLE_2, cell], terms[ISSUE_AGE_2, cell]])
    if terms[GUARANTEE, cell]:
        years = max(years, guarantee_months(product, terms, cell)[1] // 12)
    return max(12 * min(years, cover_years(product, terms, cell)), terms[DURATION, cell])


@kernel
def horizon_months(packed: Packed, terms: Terms, from_issue: bool) -> int:
    """The latest month in which any cell can pay, from now or from its issue."""
    horizon = 0
    for cell in range(terms.shape[1]):
        horizon = max(
            horizon, _last_month(packed, terms, cell) - (0 if from_issue else terms[DURATION, cell])
        )
    return horizon


@inlined
def _alike(terms: Terms, cell: int, other: int, first: int, stop: int) -> bool:
    for row in range(first, stop):  # noqa: SIM110  (numba has no generators)
        if row != DURATION and terms[row, cell] != terms[row, other]:
            return False
    return True


@inlined
def project_cell(packed: Packed, terms: Terms, figures: Floats, cell: int, work: Workspace) -> int:
    """Make `work` hold the cell from its duration to the policy month returned.

    The chances may be those of a younger cell of the same cohort: divide them by `IN_FORCE` at the duration.
    """
    code, duration, previous = terms[PRODUCT, cell], terms[DURATION, cell], work.held[LAST_CELL]
    product = packed.products[code]
    same_plan = previous >= 0 and _alike(terms, cell, previous, PRODUCT, TABLE)
    if not same_plan:
        fill_schedule(product, packed.yearly[code], terms, cell, work.schedule, work.spans)
    shared = (
        same_plan
        and work.held[SHAREABLE] != 0
        and figures[FACTOR, cell] == figures[FACTOR, previous]
        and figures[FACTOR_2, cell] == figures[FACTOR_2, previous]
        and _alike(terms, cell, previous, TABLE, len(terms))
        and terms[DURATION, previous] <= duration <= work.held[END]
        and work.chances[IN_FORCE, duration] > _LEAST_SHARED_CHANCE
    )
    if not shared:
        end = work.held[END] = _last_month(packed, terms, cell)
        fill_rates(packed, terms, figures, cell, end, work.rates)
        one_state = has_one_state(product, terms, cell)
        if one_state:
            project_one_state(packed, code, work.rates, duration, end, work.chances)
        else:
            state = opening_state(product, terms, cell)
            project_states(packed, terms, cell, work.rates, state, duration, end, work.chances)
        work.held[SHAREABLE] = one_state and packed.mortality_addition == 0
    work.held[LAST_CELL] = cell

    end = work.held[END]
    if product.account != NO_ACCOUNT:
        if product.account == BONUS_ACCOUNT:
            fill_bonuses(product, packed.yearly[code], figures[:, cell], duration, end, work.schedule)
        else:
            fill_fund(product, packed.yearly[code], figures[:, cell], duration, end, work.schedule)
        for row in (SURVIVAL, DEATH, SURRENDER, COVER, FUND_EXPENSE):
            find_span(work.schedule, work.spans, row, duration, end + 1)
    return end
