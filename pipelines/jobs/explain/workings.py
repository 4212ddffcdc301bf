"""A trace as sheets of formulas: from named inputs and yearly rates to present values."""

import re
from collections.abc import Collection, Iterator
from datetime import date

import numpy as np

from pipelines.jobs.explain.amounts import amount_steps, yearly_amount_steps
from pipelines.jobs.explain.chances import cause_of, chance_steps, yearly_rate_steps
from pipelines.jobs.explain.formulas import Grid, Step, moved
from pipelines.jobs.value.figures import month_ends
from pipelines.reports.document import Formula, Headline, Kind, Table, table_of
from pipelines.reports.value_book import FLOWS
from valuation.engine import layout
from valuation.engine.trace import Trace

_BENEFITS = ("death_benefits", "survival_benefits", "surrenders", "other_benefits")
_PRESENT_VALUES = {
    "pv_benefits": ("Present value of benefits", _BENEFITS),
    "pv_expenses": ("Present value of expenses", ("expenses", "commission")),
    "pv_premiums": ("Present value of premiums", ("premiums",)),
}


class Workings:
    """With a `flat_rate`, the discount factors are formulas too."""

    def __init__(self, trace: Trace, valuation_date: date, flat_rate: float | None = None) -> None:
        self.trace = trace
        months = [*_clock(trace, valuation_date), *chance_steps(trace), *amount_steps(trace)]
        months += _flow_steps(trace, {step.key for step in months})
        months += _value_steps(trace, {step.key for step in months}, flat_rate is not None)
        years = [*yearly_rate_steps(trace), *yearly_amount_steps(trace)]
        self.grid = Grid({"Years": years, "Months": months})
        used = set(re.findall(r"(?<![\[\w])\w+", " ".join(f"{s.formula} {s.first}" for s in years + months)))
        self.inputs = [each for each in _inputs(trace, flat_rate) if each[0] in used]

    def headlines(self) -> list[Headline]:
        values, keys = self.trace.values, {step.key for step in self.grid.sheets["Months"]}
        headlines = []
        for name, (label, flows) in _PRESENT_VALUES.items():
            formula = "+".join(f"SUMPRODUCT([{flow}:],[discount:])" for flow in flows if flow in keys)
            headlines.append(Headline(label, Formula(self.grid.resolved(formula), values[name])))
        total, reserve = self.grid.resolved("SUM([value:])"), values["reserve"]
        return [
            *headlines,
            Headline("Reserve", Formula(total, reserve), note="By this workbook's formulas."),
            Headline("Reserve as valued", reserve, note="Makeham's own figure, as a constant."),
            Headline("Difference", Formula(f"ROUND({total}-({reserve:.17G}),2)", 0.0)),
        ]

    def tables(self) -> list[Table]:
        notes = {
            "Inputs": "The formulas use these by name. Changing a duration or a term does not add or remove rows.",
            "Years": "By policy year. A rate is blank in a year that the projection does not use.",
            "Months": "Chances, and amounts due or paid, are for one policy. Expected cash flows allow for count, "
            "and are by month of payment. Deaths and lapses are those of the month that starts at the row.",
        }
        headings: dict[str, Kind] = {"Name": "code", "Meaning": "text", "Value": "general"}
        inputs = table_of(
            "Inputs", headings, self.inputs, note=notes["Inputs"], only_in="workbook", names=True
        )
        return [
            inputs,
            *(Table(name, self.grid.columns(name), notes[name], "workbook") for name in self.grid.sheets),
        ]


def _clock(trace: Trace, valuation_date: date) -> Iterator[Step]:
    times = np.arange(len(trace.discount))
    months = trace.duration + times
    yield Step("t", "Month", "year", times)
    yield Step("date", "Date", "date", month_ends(valuation_date, len(times)))
    yield Step("month", "Months since issue", "year", months, "duration_months+[t]")
    years = np.minimum(months // 12 + 1, trace.cover_years)
    yield Step("year", "Policy year", "year", years, "MIN(INT([month]/12)+1,cover_years)")


def _when_paid(trace: Trace, claims: str) -> str:
    """What is paid in a month for deaths, given each month's `claims`."""
    of_last_year = f"SUMPRODUCT((INT([month:]/12)=[month]/12-1)*{moved(claims, ':')})"
    return {
        "start_of_month": claims,
        "end_of_month": moved(claims, "<"),
        "immediate": f"({moved(claims, '<')}+{claims})/2",
        "end_of_year": f"IF(MOD([month],12)=0,{of_last_year},0)",
    }[trace.product.death_timing]


def _flow_steps(trace: Trace, keys: Collection[str]) -> Iterator[Step]:
    inflating = "[in_force]*[expense]"
    inflating += f"+claim_expense*{_when_paid(trace, '[dies]')}" * ("on_death" in keys)
    inflating += "+claim_expense*[claims<]" * ("claims" in keys)
    survives = "[instalment]" if "instalment" in keys else "[in_force]"
    flows = {
        "premiums": ("premium", "[in_force]*[premium]"),
        "death_benefits": ("on_death", _when_paid(trace, "[dies]*[on_death]")),
        "survival_benefits": ("on_survival", f"{survives}*[on_survival]"),
        "surrenders": ("on_lapse", "[lapses<]*[on_lapse<]"),
        "other_benefits": ("share", "[share<]*[cover<]"),
        "expenses": (
            "expense",
            f"(({inflating})*[index]{'+[in_force]*[fund_expense]' * ('fund_expense' in keys)})",
        ),
        "commission": ("commission_due", "[in_force]*[commission_due]"),
    }
    for name, (needed, formula) in flows.items():
        if needed in keys:
            yield Step(name, FLOWS[name][0], "money", trace.flows[name], f"policy_count*{formula}")


def _value_steps(trace: Trace, keys: Collection[str], is_flat: bool) -> Iterator[Step]:
    outgo = "+".join(f"[{name}]" for name in (*_BENEFITS, "expenses", "commission") if name in keys)
    values = trace.flows["net_outgo"] * trace.discount
    yield Step("net_outgo", "Net outgo", "money", trace.flows["net_outgo"], f"{outgo}-[premiums]")
    yield Step(
        "discount", "Discount factor", "factor", trace.discount, "(1+interest_rate)^(-[t]/12)" * is_flat
    )
    yield Step("value", "Present value", "money", values, "[net_outgo]*[discount]")
    yield Step("running", "Running total", "money", np.cumsum(values), "[running<]+[value]", "[value]")


def _inputs(trace: Trace, flat_rate: float | None) -> Iterator[tuple[str, str, float | None]]:
    """Every name that a formula may use, with its meaning and value."""
    product, expenses = trace.product, trace.product.expenses

    def given(name: str) -> float:
        return trace.policy.column(name).item()

    paying = given("deferment") if product.type == "annuity" else trace.cover_years
    paying = paying if given("premium_term") < 0 else min(given("premium_term"), trace.cover_years)
    yield from (
        ("policy_count", "Identical policies", given("count")),
        ("sum_assured", "The benefit; for an annuity, a year's payments", given("sum_assured")),
        ("annual_premium", "A year's premiums, or the single premium", given("annual_premium")),
        ("premium_frequency", "Premiums a year", given("premium_frequency")),
        ("premium_years", "Years of premiums, from issue", paying),
        ("duration_months", "Months since issue", trace.duration),
        ("term_years", "The term", given("term")),
        ("deferment", "Years from issue until the annuity starts", given("deferment")),
        ("guarantee", "Years of instalments that are guaranteed", given("guarantee")),
        (
            "cover_years",
            f"Years from issue to the end of cover; {layout.MAX_YEARS} is for life",
            trace.cover_years,
        ),
        ("last_month", "Months from issue until cover, or the table, ends", trace.last_month),
        ("declared_bonus", "Bonuses attached so far", given("declared_bonus")),
        ("fund_value", "The fund, before the payments due now", given("fund_value")),
        ("benefit_growth", "Yearly growth of the benefit", product.benefit_growth),
        ("mortgage_rate", "Interest on the loan that the benefit follows", product.mortgage_rate),
        ("annuity_frequency", "Instalments a year", product.annuity_frequency),
        ("survivor_share", "Share paid to the second life alone", product.survivor_share),
        ("initial_expense", "At issue", expenses.initial),
        ("initial_commission", "Share of the first year's premiums", expenses.initial_commission),
        ("renewal_commission", "Share of later premiums", expenses.renewal_commission),
        ("maintenance", "Expense a year", expenses.maintenance),
        ("maintenance_frequency", "Payments of maintenance a year", expenses.maintenance_frequency),
        ("maintenance_from_year", "First policy year of maintenance", expenses.maintenance_from_year),
        ("claim_expense", "For each claim", expenses.claim),
        ("fund_expense_rate", "Yearly expense, as a share of the fund", expenses.fund),
        ("inflation", "Of expenses, from the valuation date", expenses.inflation),
        ("interest_rate", "Yearly and effective", flat_rate),
    )
    for row, rates in trace.yearly.items():
        cause = cause_of(trace, row)
        yield (
            f"multiplier_{row + 1}",
            f"{cause}: multiple of the table",
            trace.basis.tables[rates.table].multiplier,
        )
        yield f"mortality_factor_{row + 1}", f"{cause}: the policy's own multiple", rates.factor
    for number, decrement in enumerate(product.decrements, 1):
        yield f"decrement_benefit_{number}", f"{decrement.name}: share of the cover paid", decrement.benefit
    if bonuses := product.bonuses:
        yield "bonus_rate", "Yearly reversionary bonus", bonuses.bonus_rate
        yield "bonus_on_bonus", "Yearly bonus on bonuses attached", bonuses.bonus_on_bonus
        yield "terminal_bonus", "Share of the sum assured and bonuses", bonuses.terminal_bonus
    if fund := product.fund:
        yield from (
            ("bid_offer_spread", "Share of what is allocated", fund.bid_offer_spread),
            ("policy_fee", "Taken from the fund each year", fund.policy_fee),
            ("charge_frequency", "Fees and charges a year", fund.charge_frequency),
            ("death_multiple", "Multiple of the fund paid on death", fund.death_benefit),
            ("maturity_multiple", "Multiple of the fund paid at maturity", fund.maturity_benefit),
            ("minimum_death_benefit", "Multiple of the sum assured", fund.minimum_death_benefit),
            ("minimum_maturity_benefit", "Multiple of the sum assured", fund.minimum_maturity_benefit),
        )
