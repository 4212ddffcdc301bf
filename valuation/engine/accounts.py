"""Benefits that depend on a policy's own account: bonuses or a fund. They are whole amounts, not units."""

from typing import Any

from valuation.arrays import Floats
from valuation.compiled import kernel
from valuation.engine.layout import (
    ALLOCATION,
    ANNUAL_PREMIUM,
    CHARGE,
    COVER,
    DEATH,
    DECLARED_BONUS,
    END_OF_YEAR,
    ENDOWMENT,
    FUND_AFTER,
    FUND_BEFORE,
    FUND_EXPENSE,
    FUND_VALUE,
    MONTHLY_GROWTH,
    PENALTY,
    PREMIUM,
    PURE_ENDOWMENT,
    START_OF_MONTH,
    SUM_ASSURED,
    SURRENDER,
    SURRENDER_BY_YEAR,
    SURVIVAL,
)


@kernel
def fill_bonuses(
    product: Any, yearly: Floats, figures: Floats, duration: int, end: int, schedule: Floats
) -> None:
    """Conventional with-profits. The declared bonus is all that attaches in the current policy year."""
    sum_assured, bonus = figures[SUM_ASSURED], figures[DECLARED_BONUS]
    for month in range(duration, end + 1):
        if month % 12 == 0:
            starts_a_year = month < end and (month > duration or month == 0)
            if starts_a_year if product.bonus_in_advance else month > duration:
                bonus += product.bonus_rate * sum_assured + product.bonus_on_bonus * bonus
        attached = sum_assured + bonus if month < end else 0.0
        schedule[COVER, month] = attached
        schedule[DEATH, month] = 0.0 if product.type == PURE_ENDOWMENT else attached * product.death_multiple
        schedule[SURRENDER, month] = attached * yearly[SURRENDER_BY_YEAR, month // 12]
        schedule[SURVIVAL, month] = 0.0
    if product.type == ENDOWMENT or product.type == PURE_ENDOWMENT:
        schedule[SURVIVAL, end] = (sum_assured + bonus) * product.maturity_multiple


@kernel
def fill_fund(
    product: Any, yearly: Floats, figures: Floats, duration: int, end: int, schedule: Floats
) -> None:
    """Roll the fund forward from its value before the payments due at the valuation date."""
    sum_assured, fund = figures[SUM_ASSURED], figures[FUND_VALUE]
    minimum = product.minimum_death_benefit * sum_assured
    charge_step, expense_step = 12 // product.charge_frequency, 12 // product.maintenance_frequency
    for month in range(duration, end):
        year = month // 12
        schedule[FUND_BEFORE, month] = fund
        fund += figures[ANNUAL_PREMIUM] * schedule[PREMIUM, month] * yearly[ALLOCATION, year]
        spends = month % expense_step == 0 and year + 1 >= product.maintenance_from_year
        schedule[FUND_EXPENSE, month] = spends * fund * product.fund_expense / product.maintenance_frequency
        if month % charge_step == 0:
            fund = max(fund - product.policy_fee / product.charge_frequency, 0.0)
            fund *= 1 - yearly[CHARGE, year] / product.charge_frequency
        schedule[FUND_AFTER, month] = fund
        at_claim = fund * growth_to_claim(product, yearly, duration, month)
        fund *= yearly[MONTHLY_GROWTH, (month - duration + product.growth_from_month) // 12]
        schedule[DEATH, month] = max(at_claim * product.death_multiple, minimum)
        schedule[COVER, month] = max(fund, minimum)
        schedule[SURRENDER, month] = fund * (1 - yearly[PENALTY, year])
        schedule[SURVIVAL, month] = 0.0
    schedule[FUND_BEFORE, end] = fund
    for row in (FUND_AFTER, FUND_EXPENSE, DEATH, COVER, SURRENDER, SURVIVAL):
        schedule[row, end] = 0.0
    if product.type == ENDOWMENT:
        guaranteed = product.minimum_maturity_benefit * sum_assured
        schedule[SURVIVAL, end] = max(fund * product.maturity_multiple, guaranteed)


@kernel
def growth_to_claim(product: Any, yearly: Floats, duration: int, month: int) -> float:
    """Units stay invested, with no more premiums or charges, until a death claim is paid."""
    if product.death_timing == START_OF_MONTH:
        return 1.0
    growth = 1.0
    for later in range(month, month - month % 12 + 12 if product.death_timing == END_OF_YEAR else month + 1):
        growth *= yearly[MONTHLY_GROWTH, (later - duration + product.growth_from_month) // 12]
    return growth
