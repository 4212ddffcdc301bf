from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pipelines import value_frame
from schemas import InputError
from tests.plain_loop import Policy, net_outgo, outcomes
from tests.runs import FLAT, standard_ultimate_rates, value_directly, write_run
from valuation.products.built_in import Product

LEVELS = [0.05, 0.5, 0.9, 0.99, 0.995]
NORMAL = 'model = "normal"\nmu = 0.04\nsigma = 0.03'
LAPSING = '[products.P]\ntype = "term"\nlapse_rates = 0.05\n'
PRODUCTS = {
    "P": Product("term", lapse_rates=[0.05]),
    "annuity": Product("annuity"),
    "endowment": Product("endowment"),
}


def section(simulations, more=""):
    return f"{LAPSING}[distribution]\nsimulations = {simulations}\nlevels = {LEVELS}\n{more}"


def small_book(size=30):
    rng = np.random.default_rng(5)
    book = pd.DataFrame(
        {
            "policy_id": [f"p{number}" for number in range(size)],
            "product": rng.choice(list(PRODUCTS), size),
            "issue_age": rng.integers(55, 80, size),
            "duration_months": rng.integers(0, 48, size),
            "term": 10,
            "sum_assured": rng.uniform(2_000, 20_000, size),
            "annual_premium": rng.uniform(100, 400, size),
            "count": rng.choice([1, 1, 4], size),
        }
    )
    book.loc[0, ["product", "issue_age", "sum_assured", "count"]] = ["P", 50, 5_000_000, 1]
    return book


def listed_outcomes(row):
    frequency = 0 if row.product == "annuity" else 1
    terms = (row.sum_assured, row.annual_premium, row.duration_months, row.term, -1, frequency)
    chances, flows = outcomes(Policy(standard_ultimate_rates(row.issue_age), *terms), PRODUCTS[row.product])
    outgo = net_outgo(flows)
    return chances, np.pad(outgo, [(0, 0), (0, 121 - outgo.shape[1])])


@pytest.fixture(scope="module")
def brute_force():
    """Every life of the small book drawn from its listed outcomes, on Brownian paths."""
    rng, size = np.random.default_rng(11), 40_000
    steps = rng.normal(0.04 / 12, 0.03 / np.sqrt(12), (size, 120))
    paths = np.exp(-np.pad(steps.cumsum(axis=1), [(0, 0), (1, 0)]))
    losses = np.zeros(size)
    for row in small_book().itertuples():
        chances, outgo = listed_outcomes(row)
        for _ in range(row.count):
            losses += np.einsum("pt,pt->p", outgo[rng.choice(len(chances), size, p=chances)], paths)
    return losses


@pytest.mark.parametrize(("lives", "slack"), [(500, 0), (8, 0.01)])
def test_the_portfolio_with_a_jumbo_matches_brute_force(tmp_path, brute_force, lives, slack):
    run_file = write_run(tmp_path, more=section(40_000, f"simulated_lives = {lives}"), interest=NORMAL)
    result = value_frame(small_book(), run_file)
    found = result.summary["distribution"]
    assert (found["simulated_share"] == 1) == (lives == 500)
    test = stats.ks_2samp(result.tables["simulations.parquet"]["portfolio"], brute_force)
    assert test.statistic < 1.95 * np.sqrt(2 / 40_000) + slack
    portfolio = found["methods"]["portfolio"]
    for level in LEVELS:
        error = portfolio["standard_errors"]["quantiles"][str(level)]
        assert portfolio["quantiles"][str(level)] == pytest.approx(
            np.quantile(brute_force, level), rel=slack, abs=5 * error
        )
    assert (
        portfolio["quantiles"]["0.995"] > 1.5 * found["methods"]["normal_approximation"]["quantiles"]["0.995"]
    )


@pytest.mark.parametrize(("rows", "count"), [(1, 3000), (3000, 1), (9000, 1), (6000, 0.5)])
def test_identical_policies_give_the_binomial_law(tmp_path, rows, count):
    terms = {
        "product": "term",
        "issue_age": 60,
        "duration_months": 0,
        "term": 1,
        "annual_premium": 0,
        "count": count,
    }
    book = pd.DataFrame({"policy_id": range(rows), "sum_assured": 1} | terms)
    run_file = write_run(tmp_path, more=section(100), interest='model = "flat"\nrate = 0')
    found = value_frame(book, run_file).summary["distribution"]["methods"]["portfolio"]["quantiles"]
    exact = stats.binom(round(rows * count), standard_ultimate_rates(60)[0])
    assert list(found.values()) == pytest.approx(exact.ppf(LEVELS), abs=1e-6 if count >= 1 else 0.02)


def test_the_variances_under_permutations_match_a_listing_of_all_orders(tmp_path):
    returns, book = [0.12, -0.05, 0.04], small_book(4).assign(term=5)
    run_file = write_run(tmp_path, more=section(100), interest=f'model = "permutation"\nreturns = {returns}')
    found = value_frame(book, run_file).summary["distribution"]
    yearly = np.array([first + second for first in permutations(returns) for second in permutations(returns)])
    paths = np.exp(-np.pad(np.repeat(np.log1p(yearly) / 12, 12, axis=1).cumsum(axis=1), [(0, 0), (1, 0)]))
    means = variances = 0
    for row in book.itertuples():
        chances, outgo = listed_outcomes(row)
        losses = outgo[:, :73] @ paths.T
        means += row.count * chances @ losses
        variances += row.count * (chances @ losses**2 - (chances @ losses) ** 2)
    expected = [means.mean(), variances.mean(), means.var()]
    assert [found["mean"], found["insurance_variance"], found["investment_variance"]] == pytest.approx(
        expected, rel=1e-9
    )
    assert list(found["methods"]) == ["portfolio", "limiting", "normal_approximation", "chebyshev"]


def test_the_loss_on_each_scenario_and_the_pooling_curve_are_kept(tmp_path):
    (tmp_path / "s.csv").write_text("scenario,weight,1\nlow,1,0.01\nhigh,3,0.06\n")
    result = value_frame(
        small_book(), write_run(tmp_path, more=section(100), interest='model = "scenarios"\npath = "s.csv"')
    )
    flows = result.cashflows["net_outgo"]
    losses = [flows @ (1 + rate) ** -(flows.index.to_numpy() / 12) for rate in (0.01, 0.06)]
    kept = result.tables["scenario_losses.csv"]
    assert kept["scenario"].tolist() == ["low", "high"]
    assert kept["loss"].tolist() == pytest.approx(losses)
    found = result.summary["distribution"]
    assert found["methods"]["limiting"]["quantiles"]["0.9"] == pytest.approx(losses[0])
    pooling, count = (
        result.tables["pooling.csv"].set_index("policies")["sd_per_policy"],
        small_book()["count"].sum(),
    )
    assert pooling[count] == pytest.approx(found["sd"] / count)
    assert pooling.iloc[-1] == pytest.approx(abs(losses[0] - losses[1]) * np.sqrt(3) / 4 / count, rel=0.02)


def test_the_figures_do_not_depend_on_partitions_or_workers(tmp_path):
    more = section(3000, "simulated_lives = 10\nretentions = [1000000]")
    run_file = write_run(tmp_path, small_book(200).round(2), more, interest=NORMAL)
    whole = value_directly(run_file, tmp_path / "whole")["distribution"]
    parts = value_directly(run_file, tmp_path / "parts", partition_rows=23, workers=2)["distribution"]
    assert list(whole["methods"]["portfolio"]["stop_loss"]) == ["1000000"]
    parts, whole = (pd.json_normalize(found).select_dtypes("number").iloc[0] for found in (parts, whole))
    assert whole["simulated_lives"] > 0
    assert parts.to_dict() == pytest.approx(whole.to_dict(), rel=1e-8)


def test_a_model_that_overflows_over_the_books_horizon_says_so(tmp_path):
    wild = 'model = "arima"\nmean = 0.0\nsigma = 0.05\nd = 2\nhistory = [0.03, 0.03]'
    run_file = write_run(tmp_path, more=section(100), interest=wild)
    assert np.isfinite(value_frame(small_book(3).assign(term=4), run_file).summary["distribution"]["sd"])
    with pytest.raises(InputError, match=r"interest: .*overflow"):
        value_frame(small_book(3).assign(product="whole_life"), run_file)


@pytest.mark.parametrize("change", [{"term": 0, "product": "P"}, {"count": 0}, {"duration_months": 120}])
def test_a_book_with_nothing_at_risk_has_no_spread(tmp_path, change):
    result = value_frame(
        small_book(3).assign(**change), write_run(tmp_path, more=section(100), interest=NORMAL)
    )
    found = result.summary["distribution"]
    assert found["sd"] == 0
    assert found["headline"]["quantile"] == pytest.approx(result.summary["totals"]["reserve"])


def test_crowded_cells_keep_their_exact_variance_across_partitions(either_way, tmp_path):
    rng = np.random.default_rng(2)
    book = small_book(3).sample(90, replace=True, random_state=1).assign(policy_id=range(90))
    book = book.assign(sum_assured=rng.uniform(1, 9e4, 90), annual_premium=rng.uniform(0, 900, 90))
    run_file = write_run(tmp_path, book.assign(count=rng.choice([0, 0.5, 2], 90)), section(100))
    expected, discount = 0, 1.05 ** -(np.arange(121) / 12)
    for row in pd.read_csv(tmp_path / "policies.csv").itertuples():
        chances, outgo = listed_outcomes(row)
        expected += row.count * (chances @ (outgo @ discount) ** 2 - (chances @ outgo @ discount) ** 2)
    found = value_directly(run_file, tmp_path / "out", partition_rows=25)["distribution"]
    assert found["insurance_variance"] == pytest.approx(expected, rel=1e-10)


def test_a_lumpy_rest_and_a_thin_tail_are_warned_of(tmp_path):
    def warnings(simulations, lives, interest=NORMAL):
        run_file = write_run(
            tmp_path, more=section(simulations, f"simulated_lives = {lives}"), interest=interest
        )
        return " ".join(value_frame(small_book(), run_file).summary["warnings"])

    assert "Raise simulated_lives" in warnings(20_000, 0)
    assert "only about 5 simulations" in warnings(1000, 500)
    assert "distribution" not in warnings(20_000, 500)
    assert "distribution" not in warnings(1000, 0, interest=FLAT)


def one_year_terms(**columns):
    terms = {"product": "term", "issue_age": 30, "duration_months": 0, "term": 1, "annual_premium": 0}
    book = pd.DataFrame(terms | columns)
    return book.assign(policy_id=range(len(book)))


def test_a_model_point_of_many_lives_and_few_claims_keeps_its_lumps(tmp_path):
    book = one_year_terms(sum_assured=[1], count=10**6, mortality_factor=0.01)
    run_file = write_run(tmp_path, more=section(40_000), interest='model = "flat"\nrate = 0')
    found = value_frame(book, run_file).summary["distribution"]["methods"]["portfolio"]["quantiles"]
    assert found["0.99"] == pytest.approx(stats.binom(10**6, 0.01 * standard_ultimate_rates(30)[0]).ppf(0.99))


def test_large_savers_do_not_keep_a_jumbo_from_the_tail(tmp_path):
    """At no interest a whole life policy's loss is certain, however large it is."""
    savers = one_year_terms(sum_assured=np.arange(60.0) + 10**8, product="whole_life")
    book = pd.concat([savers, one_year_terms(sum_assured=[6e6], issue_age=70).assign(policy_id=60)])
    run_file = write_run(
        tmp_path, more=section(40_000, "simulated_lives = 3"), interest='model = "flat"\nrate = 0'
    )
    found = value_frame(book, run_file).summary["distribution"]["methods"]["portfolio"]["quantiles"]
    assert 0.008 < standard_ultimate_rates(70)[0] < 0.05
    assert [found["0.9"], found["0.995"]] == pytest.approx(
        savers["sum_assured"].sum() + np.array([0, 6e6]), abs=1e3
    )


def test_the_tails_sources_and_their_errors_match_the_exact_law(tmp_path):
    """The loss is a binomial number of survivors, times one lognormal discount factor."""
    book = one_year_terms(sum_assured=[1], count=2000, product="pure_endowment", issue_age=80)
    run_file = write_run(
        tmp_path, more=section(40_000), interest='model = "normal"\nmu = 0.04\nsigma = 0.003'
    )
    found = value_frame(book, run_file).summary["distribution"]
    lives, numbers = stats.binom(2000, 1 - standard_ultimate_rates(80)[0]), np.arange(1850, 2001)
    normals = np.linspace(-7, 7, 2801)
    chances = np.outer(lives.pmf(numbers), stats.norm.pdf(normals) * 0.005).ravel()
    discounts, survivors = (each.ravel() for each in np.meshgrid(np.exp(-0.04 + 0.003 * normals), numbers))
    order = np.argsort(-survivors * discounts)
    worst = order[np.cumsum(chances[order]) <= 0.005]
    parts = {
        "investment": lives.mean() * (discounts - chances @ discounts),
        "insurance": (survivors - lives.mean()) * discounts,
    }
    for name, part in parts.items():
        error = np.sqrt(np.cov(part[worst], aweights=chances[worst]) / (40_000 * 0.005))
        assert found["tail_source_errors"][name] == pytest.approx(error, rel=0.2)
        exact = np.average(part[worst], weights=chances[worst])
        assert found["tail_sources"][name] == pytest.approx(exact, abs=3 * error)
    assert found["tail_sources"]["assumption"] == found["tail_source_errors"]["assumption"] == 0
