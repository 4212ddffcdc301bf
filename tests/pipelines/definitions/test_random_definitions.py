"""Random definitions against the plain interpreter. Raise the counts of seeds to search further."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pipelines import value_frame
from schemas.errors import InputError
from tests.plain_interpreter import Rejected
from tests.random_definitions import KINDS, discount_moments, outcomes, plain, random_run, save

LENGTH = 60
ONLY_THE_POLICY_MONTH = ("states", "clock", "open_clock", "entry", "account", "t", "interest")
ONLY_A_CAPPED_CLOCK = ("open_clock", "entry", "account")
NIL = {"type": "custom", "payments": {"none": {"kind": "expense", "amount": 0}}}
PRESENT_VALUE_OF = dict.fromkeys(KINDS, "pv_benefits") | {
    "premium": "pv_premiums",
    "expense": "pv_expenses",
    "commission": "pv_expenses",
}


def padded(values):
    return np.pad(values, [(0, LENGTH - size) for size in np.shape(values)])


def by_month(table, column):
    return np.bincount(table["month"].astype(int), table[column].astype(float), LENGTH)


def assert_close(found, expected, what, floor=1e-9):
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=floor, err_msg=what)


def assert_agrees(run, book, folder):
    valued, rejected = outcomes(run, book)
    # One policy that nothing is wrong with, since a book with none is refused.
    run = run | {"products": run["products"] | {"NIL": NIL}}
    nil = book[0] | {"policy_id": "NIL", "product": "NIL", "duration_months": 0, "count": 0}
    policies = pd.DataFrame([*book, nil])
    try:
        stressed = {
            name: sum(
                row["count"] * plain(run, row, stress).reserve() for row in book if row["policy_id"] in valued
            )
            for name, stress in run.get("stresses", {}).items()
        }
    except Rejected:
        with pytest.raises(InputError, match=r"stresses\.shock"):
            value_frame(policies, save(folder, run))
        run, stressed = run | {"stresses": {}}, {}
    found = value_frame(policies, save(folder, run))
    reasons = dict(zip(found.rejected["policy_id"], found.rejected["reason"], strict=True))
    assert set(reasons) == set(rejected), (reasons, rejected)
    assert found.policies["policy_id"].tolist() == [*valued, "NIL"]

    product = run["products"]["P"]
    counts = {policy["policy_id"]: policy["count"] for policy in book}
    discount, joint = (each[(slice(LENGTH),) * each.ndim] for each in discount_moments(run["interest"]))

    def total(part):
        return sum((counts[name] * padded(part(each)) for name, each in valued.items()), padded([0.0]))

    for row in found.policies[:-1].itertuples():
        values = dict.fromkeys(PRESENT_VALUE_OF.values(), 0.0)
        for name, flows in valued[row.policy_id].payments.items():
            values[PRESENT_VALUE_OF[product["payments"][name]["kind"]]] += padded(flows) @ discount
        for name, value in values.items():
            assert_close(getattr(row, name), counts[row.policy_id] * value, f"{name} of {row.policy_id}")

    payments, states = found.tables["payments.csv"], found.tables["states.csv"].query("product == 'P'")
    kinds = dict.fromkeys(KINDS, 0.0)
    for name, payment in product["payments"].items():
        flows = total(lambda each, name=name: each.payments[name])
        assert_close(by_month(payments[payments["payment"] == name], "amount"), flows, name)
        kinds[payment["kind"]] += flows
    for kind, flows in kinds.items():
        column = kind if kind == "commission" else f"{kind}s"
        assert_close(by_month(found.cashflows, column) if column in found.cashflows else 0, flows, column)
    in_force = padded([0.0])
    for state in product["states"]:
        policies = total(lambda each, state=state: each.states[state])
        assert_close(by_month(states[states["state"] == state], "policies"), policies, state, 1e-12)
        in_force += policies * (state not in product.get("not_in_force", []))
    assert_close(found.cashflows["in_force"], in_force[: len(found.cashflows)], "in_force", 1e-12)

    for name, reserve in stressed.items():
        assert_close(found.summary["stresses"][name]["reserve"], reserve, name)
    if valued:
        variance = sum(
            counts[name] * (padded(each.covariance) * joint).sum() for name, each in valued.items()
        )
        # A variance is a difference of squares, so its rounding is that of the squares.
        squares = sum(counts[name] * abs(each.products).sum() for name, each in valued.items())
        floor = 1e-12 * squares + 1e-9
        assert_close(
            found.summary["distribution"]["insurance_variance"], variance, "insurance_variance", floor
        )
    return len(valued), len(rejected)


@pytest.mark.parametrize("seed", range(14))
def test_a_few_unlike_policies(tmp_path, seed):
    assert_agrees(*random_run(seed), tmp_path)


@pytest.mark.parametrize("seed", range(100, 102))
def test_many_policies_that_share_their_terms(short_cuts, tmp_path, seed):
    assert_agrees(*random_run(seed, size=40, kinds=2), tmp_path)


@pytest.mark.parametrize("seed", range(300, 302))
def test_more_policies_of_one_duration_than_there_are_lanes(tmp_path, seed):
    run, book = random_run(seed, size=70, kinds=70)
    assert_agrees(run, [policy | {"term": 1, "duration_months": 2} for policy in book], tmp_path)


@pytest.mark.parametrize("seed", range(200, 202))
@pytest.mark.parametrize("without", [ONLY_THE_POLICY_MONTH, ONLY_A_CAPPED_CLOCK])
def test_the_kinds_of_product_that_share_most_work(short_cuts, tmp_path, seed, without):
    assert_agrees(*random_run(seed, size=20, kinds=1, without=without), tmp_path)


def simulated_losses(run, book, lives, random):
    """The loss on each policy, and its mean, on the same paths of interest. Shaped (policy, path)."""
    interest = run["interest"]
    discount = np.tile(discount_moments(interest)[0][:LENGTH], (lives, 1))
    if interest["model"] == "normal":
        forces = random.normal(interest["mu"] / 12, interest["sigma"] / 12**0.5, (lives, LENGTH - 1))
        discount[:, 1:] = np.exp(-forces.cumsum(axis=1))
    policies = [plain(run, policy) for policy in book]
    losses = [(each.simulate(lives, random) * discount[:, : each.length]).sum(axis=1) for each in policies]
    return np.array(losses), np.array([discount @ padded(each.project().outgo) for each in policies])


@pytest.mark.parametrize("seed", [2, 4, 13])
def test_the_variance_and_the_simulated_law_are_those_of_single_lives(tmp_path, seed):
    run, book = random_run(seed, size=3)
    lives = 20_000
    book = [policy | {"count": 1, "duration_months": min(policy["duration_months"], 4)} for policy in book]
    run["distribution"] = {"methods": ["portfolio"], "simulations": lives, "seed": seed}
    found = value_frame(pd.DataFrame(book), save(tmp_path, run))
    losses, means = simulated_losses(run, book, lives, np.random.default_rng(seed))

    squares = ((losses - means) ** 2).sum(axis=0)
    variance = found.summary["distribution"]["insurance_variance"]
    assert variance == pytest.approx(
        squares.mean(), abs=4.5 * stats.sem(squares) + 1e-12 * (losses**2).mean()
    )
    drawn = found.tables["simulations.parquet"]["portfolio"].to_numpy()
    # Rounded, so that the two agree on which outcomes are the same.
    assert (
        stats.ks_2samp(np.round(drawn + 1e-4 / 7, 3), np.round(losses.sum(axis=0) + 1e-4 / 7, 3)).pvalue
        > 1e-4
    )
