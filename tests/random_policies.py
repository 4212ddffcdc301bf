"""Random products and policies across every convention, on tables short enough to list every outcome."""

import numpy as np

from tests.plain_loop import Policy
from valuation.engine import Basis, Book
from valuation.mortality import MortalityBasis, MortalityTable
from valuation.products.built_in import Bonuses, Decrement, Expenses, Fund, Product
from valuation.products.columns import ALIVE, DEAD, LIFE_STATUSES
from valuation.products.expansion import decrement_column, expand

FIRST_AGE = 60
DEATH_RATES = [[0.05, 0.08, 0.12, 0.2, 0.3, 0.45, 1.0], [0.03, 0.05, 0.1, 0.15, 0.25, 0.4, 0.6, 1.0]]
OTHER_RATES = [[0.04 + 0.01 * year for year in range(12)], [0.1] * 12]
TABLES = [MortalityBasis(MortalityTable(rates, FIRST_AGE)) for rates in DEATH_RATES] + [
    MortalityBasis(MortalityTable(rates, FIRST_AGE), closed=False) for rates in OTHER_RATES
]
KINDS = ("single", "annuity", "two_lives", "two_life_annuity", "decrements", "bonuses", "fund")


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def random_product(rng, kind):
    types = {"bonuses": ("endowment", "whole_life", "pure_endowment"), "fund": ("endowment", "whole_life")}
    assurances = ("term", "whole_life", "endowment", "pure_endowment") + ("annuity",) * (kind == "decrements")
    chosen = {"type": "annuity" if "annuity" in kind else pick(rng, *types.get(kind, assurances))}
    if kind not in types:
        running_down = () if chosen["type"] in ("whole_life", "annuity") else ("decreasing", "mortgage")
        chosen["benefit"] = pick(rng, "level", "increasing", "compound", *running_down)
    if kind.startswith("two"):
        chosen["lives"] = pick(rng, "first_death", "last_survivor", "last_survivor")
        if kind == "two_life_annuity" and chosen["lives"] == "last_survivor":
            chosen["survivor_share"] = pick(rng, 1.0, 0.5, 0.5)
    if kind == "decrements":
        chosen["decrements"] = [Decrement("illness", 0.6), Decrement("retirement", pick(rng, 0.0, 1.5))]
    if kind == "bonuses":
        method, vesting = (
            pick(rng, "simple", "compound", "super_compound"),
            pick(rng, "end_of_year", "start_of_year"),
        )
        chosen["bonuses"] = Bonuses(method, 0.03, 0.05, vesting, 0.2, pick(rng, True, False))
    if kind == "fund":
        chosen["fund"] = Fund(
            growth=[0.02, -0.1, 0.06],
            allocation=[0.6, 1.02],
            bid_offer_spread=0.05,
            management_charge=[0.02, 0.01],
            policy_fee=24,
            charge_frequency=pick(rng, 1, 12),
            surrender_penalty=[0.3, 0.1, 0],
            death_benefit=1.01,
            minimum_maturity_benefit=pick(rng, 0.0, 1.0),
        )
    else:
        chosen["surrender_values"] = [0, 0.1, 0.3]
    expenses = Expenses(
        50, 0.3, 0.02, 12, pick(rng, 1, 4, 12), pick(rng, 1, 2), 20, 0.03, 0.004 * (kind == "fund")
    )
    return Product(
        benefit_growth=0.04,
        mortgage_rate=pick(rng, 0.0, 0.06),
        sum_assured_at=pick(rng, "issue", "valuation"),
        death_timing=pick(rng, "start_of_month", "end_of_month", "immediate", "end_of_year"),
        lapse_rates=pick(rng, [0.0], [0.2, 0.1]) if not kind.startswith("two") else [0.2],
        lapse_timing=pick(rng, "monthly", "end_of_year") if not kind.startswith("two") else "end_of_year",
        annuity_frequency=pick(rng, 1, 4, 12),
        annuity_timing=pick(rng, "advance", "arrears"),
        arrears_due_now=pick(rng, "unpaid", "paid"),
        expenses=pick(rng, expenses, expenses, Expenses()),
        **chosen,
    )


def random_rows(rng, product, size):
    """Rows of one cohort, so that they share work, with amounts and durations of their own."""
    annuity = product.type == "annuity"
    cohort = {
        "issue_age": FIRST_AGE + pick(rng, 0, 1),
        "issue_age_2": FIRST_AGE + pick(rng, 0, 3),
        "term": 0 if product.type == "whole_life" else pick(rng, 2, 4, 0 if annuity else 3),
        "deferment": pick(rng, 0, 1, 2) * annuity,
        "guarantee": pick(rng, 0, 2) * annuity,
        "premium_term": pick(rng, -1, -1, 1),
        "premium_frequency": pick(rng, 0, 1, 2, 12),
        "alive": pick(rng, 3, 3, 1, 2) if product.lives == "last_survivor" else 3,
    }
    if annuity and not cohort["deferment"]:
        cohort["premium_frequency"] = 0
    last = min(12 * (cohort["deferment"] + cohort["term"]) if cohort["term"] else 48, 48)
    durations = [pick(rng, 0, 12, last, int(rng.integers(last)), int(rng.integers(last))) for _ in range(2)]
    return [
        cohort
        | {
            "duration_months": pick(rng, *durations),
            "sum_assured": rng.uniform(500, 2000),
            "annual_premium": rng.uniform(100, 400),
            "count": pick(rng, 1.0, 3.0, 0.5),
            "mortality_factor": pick(rng, 1.0, 1.0, 1.0, 3.0),
            "declared_bonus": rng.uniform(0, 300) if product.bonuses else 0.0,
            "fund_value": rng.uniform(0, 1500) if product.fund else 0.0,
        }
        for _ in range(size)
    ]


def as_book(rows):
    columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    alive, years = columns.pop("alive"), columns["premium_term"]
    columns |= {
        name: np.where(alive & flag, ALIVE, DEAD) for name, flag in zip(LIFE_STATUSES, (1, 2), strict=True)
    }
    columns |= {
        "premium_term": np.where(years < 0, np.nan, years),
        decrement_column(0): 2,
        decrement_column(1): 3,
    }
    return Book(**columns, table=0, table_2=1)


def as_policy(row, product):
    first, second = row["issue_age"] - FIRST_AGE, row["issue_age_2"] - FIRST_AGE
    rates = [min(rate * row["mortality_factor"], 1) for rate in DEATH_RATES[0][first:]]
    return Policy(
        rates=rates if row["alive"] & 1 else None,
        rates_2=DEATH_RATES[1][second:] if row["alive"] & 2 and product.lives != "single" else None,
        other_rates=[rates[first:] for rates in OTHER_RATES[: len(product.decrements)]],
        **{name: value for name, value in row.items() if name in Policy.__dataclass_fields__},
    )


def random_case(kind, seed, size=6):
    rng = np.random.default_rng([KINDS.index(kind), seed])
    product = random_product(rng, kind)
    basis = Basis([expand(product)], TABLES, pick(rng, "udd", "constant_force"))
    return product, basis, random_rows(rng, product, size)
