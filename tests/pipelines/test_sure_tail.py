"""The portfolio method against exact laws and brute force. Errors are shares of the excess over the mean."""

import numpy as np
import pandas as pd
import pytest

from pipelines import value_frame
from tests import annual_book as annual
from tests.annual_book import FLAT, SHORT_RATE, brute_force, draw_book, exact_tail, tail_of
from tests.random_definitions import random_run, save
from tests.runs import write_run

MIXED = tuple(annual.TERMS)
slow = pytest.mark.slow


def distribution_of(tmp_path, book, interest=FLAT, more=""):
    settings = f'{annual.PRODUCTS}[distribution]\nmethods = ["portfolio"]\n{more}'
    return value_frame(book, write_run(tmp_path, more=settings, interest=interest)).summary["distribution"]


def tail_and_errors(found):
    method = found["methods"]["portfolio"]
    return (
        np.array([each[name]["0.995"] for name in ("quantiles", "tvar")])
        for each in (method, method["standard_errors"])
    )


@pytest.mark.parametrize(
    "book",
    [
        {"size": 30, "mix": MIXED, "sums": "pareto"},
        {"size": 1000, "jumbo": 3e7},
        {"size": 20_000, "sums": "pareto"},
        pytest.param({"size": 30}, marks=slow),
        pytest.param({"size": 3000, "mix": MIXED, "counts": (1, 1, 40)}, marks=slow),
        pytest.param({"size": 200_000, "mix": MIXED, "jumbo": 2e8}, marks=slow),
        pytest.param({"size": 200_000, "sums": "pareto"}, marks=slow),
    ],
    ids=str,
)
def test_on_a_known_curve_the_tail_is_the_exact_one(tmp_path, book):
    book = draw_book(**book)
    mean, *exact = exact_tail(book)
    found, errors = tail_and_errors(distribution_of(tmp_path, book, more="simulations = 2"))
    excess = np.array(exact) - mean
    assert (np.abs(found - exact) < 3 * errors + 1e-4 * excess).all()  # the reference has a lattice too
    assert (errors < 0.002 * excess).all()


@pytest.mark.parametrize(
    "book",
    [
        {"size": 200, "jumbo": 1e7},
        pytest.param({"size": 30, "mix": MIXED, "sums": "pareto"}, marks=slow),
        pytest.param({"size": 600, "mix": ("TERM", "SAVER")}, marks=slow),
        pytest.param({"size": 12, "mix": MIXED, "counts": (1, 300), "jumbo": 5e7}, marks=slow),
    ],
    ids=str,
)
def test_under_random_interest_the_tail_is_that_of_brute_force(tmp_path, book, request):
    book, size = draw_book(**book), 400_000 if request.node.get_closest_marker("slow") else 100_000
    losses, means, _ = sum(brute_force(book, size, SHORT_RATE).values())
    found, errors = tail_and_errors(distribution_of(tmp_path, book, SHORT_RATE))
    misses = np.abs(found - tail_of(losses))
    assert (misses < 0.02 * (np.array(tail_of(losses)) - means.mean())).all()
    assert (misses < 4 * errors).all()


RARE = """
[products.RARE]
type = "custom"
months = 1
moves = [{ name = "death", chance = "odds" }]
payments.claim = { kind = "death_benefit", on = "death", amount = "sum_assured" }
"""
CALM = SHORT_RATE.replace("sigma = 0.01", "sigma = 0.0001")


@pytest.mark.parametrize(("chance", "claim", "count"), [(8e-4, 1e8, 1), (4e-6, 2e9, 1), (5e-5, 1e8, 3)])
def test_a_claim_too_rare_to_be_drawn_often_has_its_exact_weight(tmp_path, chance, claim, count):
    """Any such claim is in the tail. The rest of the tail is the other policies'."""
    book, some = draw_book(300), 1 - (1 - chance) ** count
    mean, quantile, tvar = exact_tail(book, 0.995 / (1 - some))
    claims = count * chance * claim * 1.04 ** (-1 / 12)
    tvar = (claims + some * mean + (0.005 - some) * tvar) / 0.005
    rare = book[:1].assign(policy_id="R", product="RARE", sum_assured=claim, count=count, odds=chance)
    found, errors = tail_and_errors(distribution_of(tmp_path, pd.concat([book, rare]), CALM, RARE))
    assert found - mean == pytest.approx(np.array([quantile, tvar]) - mean, rel=0.01)
    assert (np.abs(found - [quantile, tvar]) < 4 * errors).all()


@slow
def test_the_error_covers_a_quantile_that_falls_on_one_of_a_jumbos_outcomes(tmp_path):
    """The saver's death in its third year is the 99.5% point. Neighbouring years' are far off."""
    book = draw_book(300, sums="equal")
    book.loc[0, ["product", "sum_assured", "issue_age", "term", "annual_premium"]] = [
        "SAVER",
        3e8,
        55,
        15,
        1.2e7,
    ]
    _, exact, _ = exact_tail(book)
    for seed in range(1, 7):
        found, errors = tail_and_errors(distribution_of(tmp_path, book, CALM, f"seed = {seed}"))
        assert abs(found[0] - exact) < 3 * errors[0]


@pytest.mark.parametrize(("count", "budget"), [(1, 0), (0.5, 5000)])
def test_a_rare_claim_that_is_not_simulated_singly_is_warned_of(tmp_path, count, budget):
    book = draw_book(30)
    rare = book[:1].assign(policy_id="R", product="RARE", sum_assured=2e9, count=count, odds=4e-6)
    more = f'{annual.PRODUCTS}{RARE}[distribution]\nmethods = ["portfolio"]\nsimulated_lives = {budget}'
    found = value_frame(pd.concat([book, rare]), write_run(tmp_path, more=more, interest=CALM))
    (warning,) = (each for each in found.summary["warnings"] if "tail may be out" in each)
    assert ("Raise simulated_lives" in warning) == (budget == 0)


def test_model_points_and_single_rows_give_one_law(tmp_path):
    points = draw_book(9, mix=MIXED, counts=(3, 900), jumbo=4e6)
    rows = points.loc[points.index.repeat(points["count"])].assign(count=1)
    rows["policy_id"] = range(len(rows))
    first, second = (distribution_of(tmp_path, each, SHORT_RATE) for each in (points, rows))
    excess = next(tail_and_errors(first)) - first["mean"]
    assert next(tail_and_errors(second)) - second["mean"] == pytest.approx(excess, rel=0.01)


@pytest.mark.parametrize(
    ("retention", "premium", "chance"),
    [(20_000, 2_750_000, 0.00683), (30_000, 1_625_000, 0.00496), (50_000, 625_000, 0.00555)],
)
def test_bowers_exact_chances(tmp_path, retention, premium, chance):
    """Actuarial Mathematics, Example 2.5.3. Claims are multiples of 10,000."""
    sums = np.minimum([10_000, 20_000, 30_000, 50_000, 100_000], retention)
    book = pd.DataFrame({"policy_id": range(5), "sum_assured": sums, "count": [8000, 3500, 2500, 1500, 500]})
    limit = (8_250_000 - premium) // 10_000 * 10_000
    product = f"""
[products.P]
type = "custom"
months = 1
moves = [{{ name = "death", chance = 0.02 }}]
payments.claims = {{ kind = "death_benefit", on = "death", amount = "sum_assured" }}
[distribution]
simulations = 2
retentions = [{limit + 3000}, {limit + 7000}]
"""
    run_file = write_run(tmp_path, more=product, interest='model = "flat"\nrate = 0')
    found = value_frame(book.assign(product="P", issue_age=40, duration_months=0), run_file).summary
    lower, higher = found["distribution"]["methods"]["portfolio"]["stop_loss"].values()
    assert (lower - higher) / 4000 == pytest.approx(chance, abs=6e-6)


def test_the_hidden_jumbo_is_in_the_tail(shared):
    folder = shared / "faults" / "hidden-jumbo"
    found = value_frame(pd.read_csv(folder / "policies.csv"), folder / "valuation.toml")
    mean, exact = found.summary["distribution"]["mean"], np.array([580_772_501, 581_929_683])
    assert next(tail_and_errors(found.summary["distribution"])) - mean == pytest.approx(
        exact - mean, rel=0.002
    )
    assert found.tables["riskiest_policies.csv"]["policy_id"][0] == "P0"


@pytest.mark.parametrize("seed", [2, 4, 13, 25])
def test_a_defined_products_law_is_that_of_its_simulated_lives(tmp_path, seed):
    """With states, recovery and clocks. The draws of so small a book are of single lives."""
    run, book = random_run(seed, size=3)
    run |= {"interest": {"model": "flat", "rate": 0.03}, "distribution": {"simulations": 40_000}}
    found = value_frame(pd.DataFrame(book).assign(count=1), save(tmp_path, run))
    losses, figures = found.tables["simulations.parquet"]["portfolio"], found.summary["distribution"]
    assert figures["simulated_share"] == 1
    for level, tvar in figures["methods"]["portfolio"]["tvar"].items():
        excess = np.maximum(losses - losses.quantile(float(level)), 0) / (1 - float(level))
        error = 4 * excess.std() / len(losses) ** 0.5 + 0.003 * figures["sd"] + 1e-9
        assert tvar == pytest.approx(losses.quantile(float(level)) + excess.mean(), abs=error)
