"""One policy the slow way, written from the documented conventions and sharing no code with the engine.

It lists every outcome: the month in which each life dies, and the month and way in which the policy is given
up. Each outcome's payments then follow from the wording of the product alone.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from itertools import product as every

import numpy as np

NEVER = 10**6
SIGNS = {
    "premiums": -1,
    "death_benefits": 1,
    "survival_benefits": 1,
    "surrenders": 1,
    "other_benefits": 1,
    "expenses": 1,
    "commission": 1,
}


@dataclass
class Policy:
    """`rates` are yearly by policy year, ending in 1; a life that is already dead has None."""

    rates: list | None
    sum_assured: float
    annual_premium: float = 0.0
    duration_months: int = 0
    term: int = 0
    premium_term: int = -1
    premium_frequency: int = 1
    deferment: int = 0
    guarantee: int = 0
    declared_bonus: float = 0.0
    fund_value: float = 0.0
    rates_2: list | None = None
    other_rates: list = field(default_factory=list)


def by_year(values, year):
    return values[min(year, len(values) - 1)]


def monthly(rate, month, rule):
    return (rate / 12) / (1 - rate * (month % 12) / 12) if rule == "udd" else 1 - (1 - rate) ** (1 / 12)


def death_months(rates, start, end, rule):
    if rates is None:
        return [(start - 1, 1.0)]
    listed, alive = [], 1.0
    for month in range(start, end):
        dies = monthly(by_year(rates, month // 12), month, rule)
        listed.append((month, alive * dies))
        alive *= 1 - dies
    return [(month, chance) for month, chance in [*listed, (NEVER, alive)] if chance > 1e-18]


def giving_up(policy, product, end, rule):
    """(month, decrement or None for a lapse, chance), were nobody to die."""
    listed, staying = [], 1.0
    for month in range(policy.duration_months, 12 * policy.deferment if product.type == "annuity" else end):
        for decrement, rates in zip(product.decrements, policy.other_rates, strict=True):
            listed.append((month, decrement, staying * monthly(rates[month // 12], month, rule)))
            staying -= listed[-1][2]
        yearly = by_year(product.lapse_rates, month // 12)
        rate = (
            1 - (1 - yearly) ** (1 / 12) if product.lapse_timing == "monthly" else yearly * (month % 12 == 11)
        )
        listed.append((month, None, staying * rate))
        staying *= 1 - rate
    return [entry for entry in [*listed, (NEVER, None, staying)] if entry[2] > 0]


def shape(product, year, term):
    if product.benefit == "mortgage":
        owed = [sum((1 + product.mortgage_rate) ** -k for k in range(1, term - j + 1)) for j in (year, 0)]
        return owed[0] / owed[1]
    if product.benefit == "decreasing":
        return (term - year) / term
    return {"level": 1, "increasing": year + 1, "compound": (1 + product.benefit_growth) ** year}[
        product.benefit
    ]


class Wording:
    """What the policy pays at each policy month."""

    def __init__(self, policy, product):
        self.policy, self.product = policy, product
        self.start = policy.duration_months
        for_life = product.type == "whole_life" or policy.term == 0
        longest = max(len(policy.rates or []), len(policy.rates_2 or []), policy.deferment + policy.guarantee)
        self.end = 12 * (longest if for_life else policy.deferment + policy.term)
        self.first_sum = policy.sum_assured
        if product.sum_assured_at == "valuation":
            year = max(min(self.start, self.end - 1) // 12 - policy.deferment, 0)
            self.first_sum /= shape(product, year, policy.term)
        if product.fund:
            self.roll_fund()

    def premium(self, month):
        policy = self.policy
        if policy.premium_frequency == 0:
            return policy.annual_premium * (month == 0)
        stop = 12 * policy.deferment if self.product.type == "annuity" else self.end
        stop = stop if policy.premium_term < 0 else min(12 * policy.premium_term, self.end)
        due = month < stop and month % (12 // policy.premium_frequency) == 0
        return due * policy.annual_premium / policy.premium_frequency

    def growth(self, month):
        return (1 + by_year(self.product.fund.growth, (month - self.start) // 12)) ** (1 / 12)

    def roll_fund(self):
        fund, value = self.product.fund, self.policy.fund_value
        self.opening, self.invested, self.charged = {}, {}, {}
        for month in range(self.start, self.end):
            self.opening[month] = value
            value += self.premium(month) * by_year(fund.allocation, month // 12) * (1 - fund.bid_offer_spread)
            self.invested[month] = value
            if month % (12 // fund.charge_frequency) == 0:
                value = max(value - fund.policy_fee / fund.charge_frequency, 0)
                value -= value * by_year(fund.management_charge, month // 12) / fund.charge_frequency
            self.charged[month] = value
            value *= self.growth(month)
        self.opening[self.end] = value

    def bonuses(self, declarations):
        bonuses, total, basic = self.product.bonuses, self.policy.declared_bonus, self.policy.sum_assured
        if bonuses.method == "simple":
            return total + declarations * bonuses.bonus_rate * basic
        if bonuses.method == "compound":
            return (basic + total) * (1 + bonuses.bonus_rate) ** declarations - basic
        for _ in range(declarations):
            total = total * (1 + bonuses.bonus_on_bonus) + basic * bonuses.bonus_rate
        return total

    def cover(self, month, maturing=False):
        product, policy = self.product, self.policy
        if product.fund:
            return max(self.opening[month + 1], product.fund.minimum_death_benefit * policy.sum_assured)
        if product.bonuses:
            if product.bonuses.vesting == "start_of_year":
                declarations = max(month // 12 - self.start // 12, 0) + (self.start == 0)
            else:
                declarations = (month + maturing) // 12 - self.start // 12
            return policy.sum_assured + self.bonuses(declarations)
        return self.first_sum * shape(product, max(month // 12 - policy.deferment, 0), policy.term)

    def death(self, month):
        """(policy month of payment, share of the claim, benefit)."""
        product = self.product
        anniversary = 12 * (month // 12 + 1)
        parts = {
            "start_of_month": [(month, 1)],
            "end_of_month": [(month + 1, 1)],
            "immediate": [(month, 0.5), (month + 1, 0.5)],
            "end_of_year": [(anniversary, 1)],
        }[product.death_timing]
        benefit = self.cover(month)
        if product.bonuses and product.bonuses.terminal_bonus_on_death:
            benefit *= 1 + product.bonuses.terminal_bonus
        if product.fund:
            units = self.charged[month] * np.prod([self.growth(m) for m in range(month, parts[-1][0])])
            minimum = product.fund.minimum_death_benefit * self.policy.sum_assured
            benefit = max(units * product.fund.death_benefit, minimum)
        return [(paid, share, benefit) for paid, share in parts]

    def maturity(self):
        fund, bonuses = self.product.fund, self.product.bonuses
        if fund:
            minimum = fund.minimum_maturity_benefit * self.policy.sum_assured
            return max(self.opening[self.end] * fund.maturity_benefit, minimum)
        return self.cover(self.end - 1, maturing=True) * (1 + (bonuses.terminal_bonus if bonuses else 0))

    def surrender(self, month):
        product = self.product
        if product.fund:
            return self.opening[month + 1] * (1 - by_year(product.fund.surrender_penalty, month // 12))
        return by_year(product.surrender_values, month // 12) * (
            self.cover(month) if product.bonuses else self.first_sum
        )

    def instalments(self):
        """(policy month of payment, amount, whether guaranteed)."""
        product, policy = self.product, self.policy
        step = 12 // product.annuity_frequency
        for earned in range(12 * policy.deferment, self.end if product.type == "annuity" else 0, step):
            arrears = product.annuity_timing == "arrears"
            paid = earned + step * arrears
            if paid > self.start or (
                paid == self.start and not (arrears and product.arrears_due_now == "paid")
            ):
                guaranteed = earned < 12 * (policy.deferment + policy.guarantee)
                yield paid, self.cover(earned) / product.annuity_frequency, guaranteed

    def inflated(self, amount, month):
        return amount * (1 + self.product.expenses.inflation) ** ((month - self.start) / 12)

    def while_in_force(self):
        expenses, flows = self.product.expenses, defaultdict(lambda: np.zeros(self.end + 1))
        for month in range(self.start, self.end):
            premium = flows["premiums"][month] = self.premium(month)
            share = expenses.initial_commission if month < 12 else expenses.renewal_commission
            flows["commission"][month] = share * premium
            flows["expenses"][month] = expenses.initial * (month == 0)
            if (
                month % (12 // expenses.maintenance_frequency) == 0
                and month // 12 + 1 >= expenses.maintenance_from_year
            ):
                on_fund = expenses.fund * self.invested[month] if self.product.fund else 0
                yearly = self.inflated(expenses.maintenance, month) + on_fund
                flows["expenses"][month] += yearly / expenses.maintenance_frequency
        if self.product.type in ("endowment", "pure_endowment"):
            flows["survival_benefits"][self.end] = self.maturity()
            flows["expenses"][self.end] = self.inflated(expenses.claim, self.end)
        return flows


def outcomes(policy, product, rule="udd"):
    """Each outcome's chance, and each kind of payment shaped (outcome, month from now)."""
    wording = Wording(policy, product)
    start, end = wording.start, wording.end
    first = death_months(policy.rates, start, end, rule)
    second = death_months(policy.rates_2, start, end, rule) if product.lives != "single" else [(NEVER, 1.0)]
    merged = defaultdict(float)
    for (dies, p), (dies_2, p_2), (leaves, way, p_3) in every(
        first, second, giving_up(policy, product, end, rule)
    ):
        ends = max(dies, dies_2) if product.lives == "last_survivor" else min(dies, dies_2)
        first_ends = dies if product.survivor_share < 1 else ends
        key = (ends, "death", first_ends) if ends <= leaves else (leaves, way, min(first_ends, leaves))
        merged[key] += p * p_2 * p_3

    regular, instalments = wording.while_in_force(), list(wording.instalments())
    flows = {kind: np.zeros((len(merged), end + 1)) for kind in SIGNS}
    for row, (last, way, first_ends) in enumerate(merged):
        for kind, amounts in regular.items():
            flows[kind][row, : last + 1] = amounts[: last + 1]
        vested = first_ends >= 12 * policy.deferment or (
            policy.rates is None and start > 12 * policy.deferment
        )
        for paid, amount, guaranteed in instalments:
            if paid <= first_ends or (guaranteed and vested):
                flows["survival_benefits"][row, paid] += amount
            elif paid <= last:
                flows["survival_benefits"][row, paid] += amount * product.survivor_share
        if last == NEVER:
            continue
        if way is None:
            flows["surrenders"][row, last + 1] += wording.surrender(last)
        elif way != "death":
            flows["other_benefits"][row, last + 1] += way.benefit * wording.cover(last)
            flows["expenses"][row, last + 1] += wording.inflated(product.expenses.claim, last + 1) * (
                way.benefit > 0
            )
        elif product.type not in ("annuity", "pure_endowment"):
            for paid, share, benefit in wording.death(last):
                flows["death_benefits"][row, paid] += share * benefit
                flows["expenses"][row, paid] += share * wording.inflated(product.expenses.claim, paid)
    return np.array(list(merged.values())), {kind: amounts[:, start:] for kind, amounts in flows.items()}


def net_outgo(flows):
    return sum(SIGNS[kind] * amounts for kind, amounts in flows.items())
