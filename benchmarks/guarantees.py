"""Guarantees on market paths: against lifelib's CashValue_ME_EX1 at equal accuracy, and a large unit-linked book.

python -m benchmarks.guarantees FOLDER [POLICIES [LIFELIB_PATHS]]
"""

import json
import math
import sys
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import modelx
import numpy as np
import pandas as pd
from scipy.special import ndtr
from threadpoolctl import threadpool_limits

from benchmarks.measure import MAKEHAM, print_table, process_cost, timed
from pipelines import value_frame
from pipelines.inputs.run import load_run
from valuation.engine import Book
from valuation.guarantees.values import market_values

LIBRARY = Path(find_spec("lifelib").origin).parent / "libraries" / "savings" / "CashValue_ME_EX1"
FORCE, VOLATILITY, YEARS, GUARANTEE, COUNT = 0.02, 0.03, 10, 500_000, 100
FEWEST_PATHS, SEEDS = 512, 15
EXAMPLE = f"""
valuation_date = 2026-12-31
interest = {{ model = "flat", rate = {math.expm1(FORCE)} }}
[products.GMAB]
type = "custom"
formulas.opening = "previous(closing, fund_value)"
formulas.closing = "opening * (1 + fund_return)"
payments.over_fund = {{ kind = "survival_benefit", at = "maturity", amount = "max(sum_assured - opening, 0)" }}
[guarantees]
volatility = {VOLATILITY}
"""
BOOK = """
valuation_date = 2026-12-31
policies.path = "unit_linked.parquet"
mortality.tables = [{ table = { law = "makeham", a = 0.00022, b = 2.7e-6, c = 1.124 } }]
interest = { model = "hull_white", rate = 0.03, mean_reversion = 0.05, sigma = 0.01 }
guarantees = { volatility = 0.2, correlation = 0.2 }
[products.UNITS]
type = "endowment"
premium_frequency = 12
lapse_rates = [0.10, 0.07, 0.05]
expenses = { initial = 250, initial_commission = 0.35, maintenance = 60, inflation = 0.025 }
unit_linked = { fund_growth = 0.04, management_charge = 0.01, policy_fee = 24, minimum_maturity_benefit = 1 }
"""


def by_formula(funds: np.ndarray) -> np.ndarray:
    strike, spread = GUARANTEE * math.exp(-FORCE * YEARS), VOLATILITY * math.sqrt(YEARS)
    high = np.log(funds / strike) / spread + spread / 2
    return COUNT * (strike * ndtr(spread - high) - funds * ndtr(-high))


def against_lifelib(folder: Path, paths: int) -> None:
    """Its nine model points. Ours get as many paths as make each at least as accurate as lifelib's."""
    model = modelx.read_model(LIBRARY)
    projection = model.Projection
    projection.scen_size, projection.model_point_table = paths, projection.model_point_moneyness
    funds = projection.model_point_table["premium_pp"].to_numpy(float)
    exact = by_formula(funds)

    def with_lifelib() -> np.ndarray:
        model.clear_all()
        return projection.pv_claims_over_av("MATURITY").reshape(len(funds), paths)

    their_seconds, costs = timed(with_lifelib, 3)
    their_errors = costs.std(axis=1, ddof=1) / math.sqrt(paths)
    np.testing.assert_array_less(np.abs(costs.mean(axis=1) - exact), 4 * their_errors)
    policies = pd.DataFrame({"policy_id": np.arange(len(funds)).astype(str), "fund_value": funds}).assign(
        product="GMAB", issue_age=20, duration_months=0, term=YEARS, sum_assured=GUARANTEE, count=COUNT
    )

    book = Book(np.full(len(funds), 20), term=YEARS, sum_assured=GUARANTEE, count=COUNT, fund_value=funds)

    def engine(run_file: Path) -> tuple[float, np.ndarray]:
        """Like lifelib's, its time leaves out reading the model, and has drawing the paths."""
        run = load_run(run_file)
        reserves = np.zeros(len(book))
        seconds, found = timed(
            partial(market_values, book, run.basis, run.discount, run.paths.base, reserves)
        )
        return seconds, found.market_value

    def whole(run_file: Path) -> tuple[float, np.ndarray]:
        seconds, found = timed(partial(value_frame, policies, run_file))
        return seconds, found.policies["market_value"].to_numpy()

    def over_seeds(value, simulations: int) -> tuple[float, np.ndarray]:
        """The median seconds, and each point's root mean square error."""
        results = []
        for seed in range(1, SEEDS + 1):
            (folder / "gmab.toml").write_text(f"{EXAMPLE}simulations = {simulations}\nseed = {seed}\n")
            results.append(value(folder / "gmab.toml"))
        seconds, values = zip(*results, strict=True)
        return float(np.median(seconds)), np.sqrt(((np.array(values) - exact) ** 2).mean(axis=0))

    sizes = (FEWEST_PATHS << doubling for doubling in range(8))
    enough = next(size for size in sizes if (over_seeds(engine, size)[1] <= their_errors).all())
    rows = [
        ("lifelib", paths, their_seconds, their_errors),
        ("Makeham's engine", enough, *over_seeds(engine, enough)),
        ("`value_frame`, with all its reading and checks", enough, *over_seeds(whole, enough)),
    ]
    print_table(
        ["CashValue_ME_EX1, one core", "Paths", "Seconds", "Times lifelib", "Largest error", "Median error"],
        [
            [
                *(name, f"{count:,}", f"{seconds:.3f}", f"{their_seconds / seconds:,.0f}"),
                *(f"{pick(errors / exact):.3%}" for pick in (np.max, np.median)),
            ]
            for name, count, seconds, errors in rows
        ],
    )


def draw_book(size: int) -> pd.DataFrame:
    """No two policies are alike, and each has a guarantee on death and at maturity."""
    rng = np.random.default_rng(1)
    term, assured, is_single = (
        rng.integers(5, 31, size),
        1000.0 * rng.integers(10, 301, size),
        rng.random(size) < 0.4,
    )
    duration = rng.integers(0, 12 * term)
    premium = np.where(is_single, 0, assured / term * rng.uniform(0.7, 1.2, size))
    paid = np.where(is_single, assured, premium * duration / 12)
    return pd.DataFrame(
        {
            "policy_id": np.arange(size).astype(str),
            "product": "UNITS",
            "issue_age": rng.integers(25, 56, size),
            "duration_months": duration,
            "term": term,
            "sum_assured": assured,
            "annual_premium": premium.round(2),
            "fund_value": (paid * rng.lognormal(0.1, 0.3, size)).round(2),
        }
    )


def large_book(folder: Path, size: int) -> None:
    run_file, out = folder / "unit_linked.toml", folder / "unit_linked.results"
    run_file.write_text(BOOK)
    for policies in (10, size):  # the first run compiles
        draw_book(policies).to_parquet(folder / "unit_linked.parquet")
        cost = process_cost([MAKEHAM, "value", run_file, "--direct", "--out", out, "--overwrite"])
    summary = json.loads((out / "summary.json").read_text())
    found = summary["guarantees"]
    print_table(
        [
            "Unit-linked policies",
            "Paths",
            "Seconds",
            "GB a process",
            "Total's standard error",
            "Imprecise rows",
        ],
        [
            [
                *(f"{summary['rows']['valued']:,}", f"{found['simulations']:,}", f"{cost.seconds:.0f}"),
                *(
                    f"{cost.gigabytes:.2f}",
                    f"{found['standard_error'] / summary['totals']['time_value']:.3%}",
                ),
                f"{found['imprecise_rows']:,}",
            ]
        ],
    )


def main(folder: Path, policies: int = 100_000, lifelib_paths: int = 10_000) -> None:
    with threadpool_limits(1):
        against_lifelib(folder, lifelib_paths)
    large_book(folder, policies)


if __name__ == "__main__":
    main(Path(sys.argv[1]), *map(int, sys.argv[2:]))
