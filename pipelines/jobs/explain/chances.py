"""The steps from a table's yearly rates to the chance that a policy is in force."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pipelines.jobs.explain.formulas import Step, moved
from valuation.engine import layout
from valuation.engine.trace import Trace

_STATES = {
    "both": ("Both alive", layout.BOTH),
    "first": ("Only first life alive", layout.FIRST_ONLY),
    "second": ("Only second life alive", layout.SECOND_ONLY),
    "early": ("Only second, first died in deferment", layout.SECOND_UNGUARANTEED),
}
_LATER_STATES = {
    "both": ["[both]*(1-[q_0])*(1-[q_1])"],
    "first": ["[first]*(1-[q_0])", "[both]*(1-[q_0])*[q_1]"],
    "second": ["[second]*(1-[q_1])", "[both]*[q_0]*(1-[q_1])"],
    "early": ["[early]*(1-[q_1])", "[both]*[q_0]*(1-[q_1])"],
}


def cause_of(trace: Trace, row: int) -> str:
    """What a row of the engine's rates is about."""
    if row >= layout.OTHER_RATES:
        return trace.product.decrements[row - layout.OTHER_RATES].name
    return "Death" if trace.product.lives == "single" else ("First life", "Second life")[row]


def by_year(values: Any, years: Any) -> Any:
    """A list by year, whose last entry goes on. An empty one is zeros."""
    return np.take(list(values) or [0.0], years, mode="clip")


def yearly_rate_steps(trace: Trace) -> Iterator[Step]:
    years = np.arange(len(trace.benefits))
    yield Step("policy_year", "Policy year", "year", years + 1)
    if any(trace.basis.tables[rates.table].improvement for rates in trace.yearly.values()):
        yield Step("calendar", "Starts in", "year", trace.policy.column("issue_year") + years)
    for row, rates in trace.yearly.items():
        cause, table = cause_of(trace, row), trace.basis.tables[rates.table]
        yield Step(f"age_{row}", f"{cause}: table age", "year", rates.issue_age + table.age_shift + years)
        if rates.is_select.any():
            parts = np.where(np.isnan(rates.rates), "", np.where(rates.is_select, "select", "ultimate"))
            yield Step(f"part_{row}", f"{cause}: part", "text", parts)
        yield Step(f"table_{row}", f"{cause}: table rate", "factor", rates.published)
        factors = [f"[table_{row}]", f"multiplier_{row + 1}"]
        if table.improvement:
            yield Step(f"improved_{row}", f"{cause}: improvement", "factor", rates.improvement)
            factors.append(f"[improved_{row}]")
        if row < layout.LAPSE_RATE:
            factors.append(f"mortality_factor_{row + 1}")
        formula = f"IF([table_{row}]=1,1,MIN({'*'.join(factors)},1))"
        yield Step(f"yearly_{row}", f"{cause}: rate used", "factor", rates.rates, formula)
    if any(trace.product.lapse_rates):
        yield Step("yearly_lapse", "Lapse rate", "percent", by_year(trace.product.lapse_rates, years))


def chance_steps(trace: Trace) -> Iterator[Step]:
    """In each month deaths come first, then each further decrement, then lapses."""
    product, chances = trace.product, trace.chances
    yield from _monthly_rates(trace)
    others = [f"[q_{row}]" for row in trace.yearly if row >= layout.OTHER_RATES]
    lapses = ["[lapse]"] if any(product.lapse_rates) else []
    staying = "".join(f"*(1-{rate})" for rate in others + lapses)
    lives = [f"[q_{row}]" for row in trace.yearly if row < layout.LAPSE_RATE]

    if states := _states(trace):
        yield from _state_steps(trace, states, staying)
        in_force, opening = "+".join(f"[{state}]" for state in states), ""
        last_deaths = {"both": "*[q_0]*[q_1]", "first": "*[q_0]", "second": "*[q_1]", "early": "*[q_1]"}
        dies = "+".join(f"[{state}]{last_deaths[state]}" for state in states)
    else:
        in_force, opening = moved(f"([in_force]-[dies]){staying}", "<"), "1"
        dies = "[in_force]*" + (lives[0] if len(lives) == 1 else f"(1-(1-{lives[0]})*(1-{lives[1]}))")
    yield Step("in_force", "Chance in force", "factor", chances[layout.IN_FORCE], in_force, opening)
    yield Step("dies", "Chance ends by death", "factor", chances[layout.DIES], dies)

    exposed, claims, shares = "([in_force]-[dies])", [], []
    for number, rate in enumerate(others, 1):
        claims.append(f"{exposed}*{rate}*(decrement_benefit_{number}>0)")
        shares.append(f"{exposed}*{rate}*decrement_benefit_{number}")
        exposed += f"*(1-{rate})"
    if others:
        yield Step(
            "claims", "Chance of other claim", "factor", chances[layout.OTHER_CLAIMS], "+".join(claims)
        )
        yield Step(
            "share", "Expected share of cover", "factor", chances[layout.OTHER_SHARE], "+".join(shares)
        )
    if lapses:
        yield Step("lapses", "Chance lapses", "factor", chances[layout.LAPSES], f"{exposed}*[lapse]")
    if product.type == "annuity":
        yield from _instalment_steps(trace, states)


def _monthly_rates(trace: Trace) -> Iterator[Step]:
    open_to_death = "[month]<last_month"
    open_to_exit = (
        "[month]<MIN(last_month,12*deferment)" if trace.product.type == "annuity" else open_to_death
    )
    for row in trace.yearly:
        rate = f"[yearly_{row}@]"
        is_even = trace.basis.fractional_ages == "udd"
        monthly = f"{rate}/(12-{rate}*MOD([month],12))" if is_even else f"1-(1-{rate})^(1/12)"
        formula = f"IF({open_to_exit if row >= layout.OTHER_RATES else open_to_death},{monthly},0)"
        yield Step(f"q_{row}", f"{cause_of(trace, row)}: monthly rate", "factor", trace.rates[row], formula)
    if any(trace.product.lapse_rates):
        is_spread = trace.product.lapse_timing == "monthly"
        monthly = "1-(1-[yearly_lapse@])^(1/12)" if is_spread else "[yearly_lapse@]*(MOD([month],12)=11)"
        formula = f"IF({open_to_exit},{monthly},0)"
        yield Step("lapse", "Lapse: monthly rate", "factor", trace.rates[layout.LAPSE_RATE], formula)


def _states(trace: Trace) -> list[str]:
    """Those that a last-survivor policy can be in, the opening one first. Other policies need none."""
    if trace.product.lives != "last_survivor":
        return []
    opening = next(state for state, (_, row) in _STATES.items() if trace.chances[row, 0])
    if opening != "both":
        return [opening]
    is_deferred = trace.duration < 12 * trace.policy.column("deferment").item()
    return list(_STATES)[: 4 if is_deferred and trace.product.survivor_share < 1 else 3]


def _state_steps(trace: Trace, states: list[str], staying: str) -> Iterator[Step]:
    for state in states:
        terms = _LATER_STATES[state][: 2 if "both" in states else 1]
        if len(states) == len(_STATES) and state in ("second", "early"):
            terms[1] += "*([month]<12*deferment)" if state == "early" else "*([month]>=12*deferment)"
        formula = f"({'+'.join(terms)}){staying}" if staying else "+".join(terms)
        heading, row = _STATES[state]
        yield Step(
            state, heading, "factor", trace.chances[row], moved(formula, "<"), str(int(state == states[0]))
        )


def _instalment_steps(trace: Trace, states: list[str]) -> Iterator[Step]:
    shares = {"second": "*survivor_share", "early": "*survivor_share"}
    paid = "+".join(f"[{state}]{shares.get(state, '')}" for state in states) or "[in_force]"
    deferment, guarantee = (trace.policy.column(name).item() for name in ("deferment", "guarantee"))
    in_arrears = trace.product.annuity_timing == "arrears"
    if guarantee and trace.duration < 12 * (deferment + guarantee) + in_arrears:
        ended = "([dies]-[early]*[q_1])" if "early" in states else "[dies]"
        formula = moved(f"[guaranteed]+{ended}*([month]>=12*deferment)", "<")
        values = trace.chances[layout.GUARANTEE_ONLY]
        yield Step("guaranteed", "Chance died since payments began", "factor", values, formula, "0")
        after, before = (">", "<=") if in_arrears else (">=", "<")
        within = f"AND([month]{after}12*deferment,[month]{before}12*(deferment+guarantee))"
        topped_up = "[guaranteed]" + "+[second]*(1-survivor_share)" * ("second" in states)
        paid += f"+IF({within},{topped_up},0)"
    yield Step("instalment", "Expected share of instalment", "factor", trace.chances[layout.INSTALMENT], paid)
