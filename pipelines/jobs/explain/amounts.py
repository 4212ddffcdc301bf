"""The steps from a policy's terms to what one policy pays and receives in each month."""

from collections.abc import Iterator

import numpy as np

from pipelines.jobs.explain.chances import by_year
from pipelines.jobs.explain.formulas import Step
from valuation.engine import layout
from valuation.engine.product import Bonuses, Fund, Product
from valuation.engine.trace import Trace

_HEADINGS = {
    "premium": ("Premium due", layout.PREMIUM),
    "commission_due": ("Commission due", layout.COMMISSION),
    "expense": ("Expenses due, before inflation", layout.EXPENSE),
    "fund_before": ("Fund at start", layout.FUND_BEFORE),
    "fund_expense": ("Fund expense due", layout.FUND_EXPENSE),
    "fund_after": ("Fund after premium and charges", layout.FUND_AFTER),
    "cover": ("Cover", layout.COVER),
    "on_death": ("Paid on death", layout.DEATH),
    "on_survival": ("Paid on survival", layout.SURVIVAL),
    "on_lapse": ("Paid on lapse", layout.SURRENDER),
}
_IS_OPEN = "[month]<last_month"
_IS_COVERED = "[month]<12*cover_years"
_MATURING = ("endowment", "pure_endowment")


def _step(trace: Trace, key: str, formula: str, first: str = "") -> Step:
    heading, row = _HEADINGS[key]
    return Step(key, heading, "money", trace.amounts[row], formula, first)


def yearly_amount_steps(trace: Trace) -> Iterator[Step]:
    product, years = trace.product, np.arange(len(trace.benefits))
    if product.is_linear:
        formula = "sum_assured"
        if product.benefit != "level":
            formula += "*" + _shape(product, "[policy_year]-1")
            if product.sum_assured_at == "valuation":
                formula += f"/({_shape(product, 'MIN(INT(duration_months/12),cover_years-1)')})"
        yield Step("benefit", "Benefit", "money", trace.benefits, formula)
    if fund := product.fund:
        yield Step("allocation", "Allocation", "percent", by_year(fund.allocation, years))
        yield Step("charge", "Management charge", "percent", by_year(fund.management_charge, years))
        yield Step("penalty", "Surrender penalty", "percent", by_year(fund.surrender_penalty, years))
    elif any(product.lapse_rates):
        yield Step("surrender", "Surrender value", "percent", by_year(product.surrender_values, years))


def _shape(product: Product, elapsed: str) -> str:
    """The benefit after `elapsed` whole years, as a multiple of the first year's."""
    year = f"MAX({elapsed}-deferment,0)" if product.type == "annuity" else f"({elapsed})"
    if product.benefit == "increasing":
        return f"({year}+1)"
    if product.benefit == "compound":
        return f"(1+benefit_growth)^{year}"
    if product.benefit == "mortgage" and product.mortgage_rate:
        return f"(1-(1+mortgage_rate)^({year}-term_years))/(1-(1+mortgage_rate)^(-term_years))"
    return f"(term_years-{year})/term_years"


def amount_steps(trace: Trace) -> Iterator[Step]:
    product = trace.product
    premium = "IF([month]=0,annual_premium,0)"
    if trace.policy.column("premium_frequency").item():
        is_due = "AND([month]<12*premium_years,MOD([month],12/premium_frequency)=0)"
        premium = f"IF({is_due},annual_premium/premium_frequency,0)"
    yield _step(trace, "premium", premium)
    yield _step(trace, "commission_due", "[premium]*IF([month]<12,initial_commission,renewal_commission)")
    is_maintained = "[month]>=12*(maintenance_from_year-1),MOD([month],12/maintenance_frequency)=0"
    expense = f"IF(AND({_IS_COVERED},{is_maintained}),maintenance/maintenance_frequency,0)"
    expense += "+IF([month]=0,initial_expense,0)"
    if product.type in _MATURING:
        expense += "+IF([month]=12*cover_years,claim_expense,0)"
    yield _step(trace, "expense", expense)
    yield Step("index", "Inflation index", "factor", trace.inflation, "(1+inflation)^([t]/12)")
    if product.fund:
        yield from _fund_steps(trace, product.fund, is_maintained)
    elif product.bonuses:
        yield from _bonus_steps(trace, product.bonuses)
    else:
        yield from _plain_steps(trace)


def _plain_steps(trace: Trace) -> Iterator[Step]:
    product, benefit = trace.product, f"IF({_IS_COVERED},[benefit@],0)"
    if product.decrements:
        yield _step(trace, "cover", benefit)
    if product.type not in ("annuity", "pure_endowment"):
        yield _step(trace, "on_death", benefit)
    if product.type in _MATURING:
        yield _step(trace, "on_survival", "IF([month]=12*cover_years,[benefit@],0)")
    if product.type == "annuity":
        paying, amount, first = f"[month]>=12*deferment,{_IS_COVERED}", "[benefit@]", ""
        if product.annuity_timing == "arrears":  # an instalment belongs to the year in which it was earned
            paying, amount = "[month]>12*deferment", "INDEX([benefit:],ROUNDUP([month]/12,0))"
            first = "0" if product.arrears_due_now == "paid" else ""
        formula = f"IF(AND({paying},MOD([month],12/annuity_frequency)=0),{amount}/annuity_frequency,0)"
        yield _step(trace, "on_survival", formula, first)
    if any(product.lapse_rates):
        can_lapse = "[month]<12*deferment" if product.type == "annuity" else _IS_COVERED
        yield _step(trace, "on_lapse", f"IF({can_lapse},INDEX([benefit:],1)*[surrender@],0)")


def _bonus_steps(trace: Trace, bonuses: Bonuses) -> Iterator[Step]:
    product, in_advance = trace.product, bonuses.vesting == "start_of_year"

    def added_to(attached: str, when: str) -> str:
        base = {"simple": "sum_assured", "compound": attached}.get(bonuses.method)
        bonus = (
            f"bonus_rate*{base}"
            if base
            else f"bonus_rate*sum_assured+bonus_on_bonus*({attached}-sum_assured)"
        )
        return f"{attached}+IF({when},{bonus},0)"

    opening, yearly = "(sum_assured+declared_bonus)", added_to("[cover<]", "MOD([month],12)=0")
    first = added_to(opening, "[month]=0") if in_advance else opening
    yield _step(trace, "cover", f"IF({_IS_OPEN},{yearly},0)", f"IF({_IS_OPEN},{first},0)")
    if product.type != "pure_endowment":
        yield _step(trace, "on_death", "[cover]" + "*(1+terminal_bonus)" * bonuses.terminal_bonus_on_death)
    if product.type in _MATURING:
        at_maturity = "IF([month]=last_month,({})*(1+terminal_bonus),0)"
        attached = "[cover<]" if in_advance else yearly
        yield _step(trace, "on_survival", at_maturity.format(attached), at_maturity.format(opening))
    if any(product.lapse_rates):
        yield _step(trace, "on_lapse", "[cover]*[surrender@]")


def _fund_steps(trace: Trace, fund: Fund, is_maintained: str) -> Iterator[Step]:
    product, years = trace.product, (np.arange(len(trace.discount)) + fund.growth_from_month) // 12
    invested = "([fund_before]+[premium]*[allocation@]*(1-bid_offer_spread))"
    charged = f"MAX({invested}-policy_fee/charge_frequency,0)*(1-[charge@]/charge_frequency)"
    monthly, minimum = "(1+[growth])^(1/12)", "minimum_death_benefit*sum_assured"
    to_claim = {"start_of_month": "1", "end_of_year": f"{monthly}*IF(MOD([month],12)=11,1,[to_claim>])"}
    spent = f"{invested}*fund_expense_rate/maintenance_frequency"

    yield Step("growth", "Yearly growth of fund", "percent", by_year(fund.growth, years))
    yield _step(trace, "fund_before", "[fund_after<]*(1+[growth<])^(1/12)", "fund_value")
    yield _step(trace, "fund_expense", f"IF(AND({_IS_OPEN},{is_maintained}),{spent},0)")
    after = f"IF(MOD([month],12/charge_frequency)=0,{charged},{invested})"
    yield _step(trace, "fund_after", f"IF({_IS_OPEN},{after},0)")
    formula = f"IF({_IS_OPEN},{to_claim.get(product.death_timing, monthly)},0)"
    yield Step("to_claim", "Growth until a claim is paid", "factor", trace.growth_to_claim, formula)
    if product.decrements:
        yield _step(trace, "cover", f"IF({_IS_OPEN},MAX([fund_before>],{minimum}),0)")
    yield _step(trace, "on_death", f"IF({_IS_OPEN},MAX([fund_after]*[to_claim]*death_multiple,{minimum}),0)")
    if product.type in _MATURING:
        at_maturity = "MAX([fund_before]*maturity_multiple,minimum_maturity_benefit*sum_assured)"
        yield _step(trace, "on_survival", f"IF([month]=last_month,{at_maturity},0)")
    if any(product.lapse_rates):
        yield _step(trace, "on_lapse", "[fund_before>]*(1-[penalty@])")
