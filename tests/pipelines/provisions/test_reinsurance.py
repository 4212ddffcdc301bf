"""Treaties, against sums by hand, a published example and the plain interpreter."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pipelines import value_frame
from pipelines.jobs.check import check_run
from pipelines.jobs.job import Job
from pipelines.runtime.workers import Workers
from schemas.errors import InputError
from tests.pipelines.definitions.defined import book_of, run_with, valued
from tests.pipelines.provisions.test_every_year import INCOME, random_book, run_in
from tests.random_definitions import LAW, outcomes, plain, random_run, save
from tests.runs import printed, standard_ultimate_rates, summary_of

CLAIMS = {"kind": "death_benefit", "on": "death", "at": "anniversary", "amount": "sum_assured"}
COVER = {"moves": [{"name": "death", "yearly": 0.02}], "payments": {"claims": CLAIMS}}


def assets(folder, treaties, *rows, product=COVER, **sections):
    found = valued(folder, run_with(product, reinsurance=treaties, **sections), *rows)
    return found.policies["reinsurance_asset"].tolist()


@pytest.mark.parametrize(
    ("retention", "premium", "mean", "variance", "normal"),
    [
        (20_000, 2_750_000, 4_800_000, 784, 0.0062),
        (30_000, 1_625_000, 5_700_000, 1225, 0.0041),
        (50_000, 625_000, 6_500_000, 1852.2, 0.0045),
    ],
)
def test_bowerss_retentions(tmp_path, retention, premium, mean, variance, normal):
    """Bowers and others, Actuarial Mathematics, Example 2.5.3."""
    sizes = {10_000: 8000, 20_000: 3500, 30_000: 2500, 50_000: 1500, 100_000: 500}
    run = run_with(COVER, reinsurance={"excess": {"retention": retention, "premium_rate": 0.025}})
    rows = ({"term": 1, "sum_assured": size, "count": count} for size, count in sizes.items())
    summary = valued(tmp_path, run | {"distribution": {"methods": ["normal_approximation"]}}, *rows).summary
    net = summary["distribution"]["net"]
    assert summary["reinsurance"]["excess"]["pv_premiums"] == pytest.approx(premium)
    assert (net["mean"] - premium, net["sd"] ** 2 / 1e8) == pytest.approx((mean, variance))
    assert stats.norm.sf(8_250_000, net["mean"], net["sd"]) == pytest.approx(normal, abs=5e-5)


def test_a_later_treaty_sees_what_the_earlier_ones_left_of_the_row(tmp_path):
    treaties = {
        "quota": {"where": {"channel": "bank"}, "share": 0.5, "premium_rate": 0},
        "surplus": {"retention": 300, "share": 0.8, "premium_rate": 0},
    }
    rows = [(1000, "bank"), (1000, "agent"), (500, "bank"), (0, "agent"), (300, "agent")]
    found = assets(
        tmp_path, treaties, *({"term": 1, "sum_assured": size, "channel": by} for size, by in rows)
    )
    assert found == pytest.approx([0.02 * ceded for ceded in (500 + 0.8 * 200, 0.8 * 700, 250, 0, 0)])


def test_risk_premiums_fall_due_from_anniversaries_and_no_stress_moves_their_rate(tmp_path):
    product = COVER | {"moves": [{"name": "death", "yearly": "mortality"}]}
    treaty = {"share": 0.5, "premium_rate": "1.1 * mortality", "premium_frequency": 2, "commission": 0.2}
    sections = {"mortality": {"tables": [{"table": LAW}]}, "stresses": {"none": {"mortality": 0}}}
    found = valued(
        tmp_path, run_with(product, reinsurance={"risk": treaty}, **sections), {"duration_months": 7}
    )
    first, second = standard_ultimate_rates(40)[:2]
    alive = (1 - first) / (1 - first * 7 / 12) * np.array([1, 1 - second / 2])
    premiums = found.tables["ceded_cashflows.csv"].set_index("month")[["premiums", "commission"]]
    assert premiums.index[premiums["premiums"] != 0].tolist() == [5, 11]
    np.testing.assert_allclose(premiums.loc[[5, 11]], np.outer(alive * 500 * 1.1 * second / 2, [1, 0.2]))
    assert found.summary["stresses"]["none"]["net"]["reserve"] == pytest.approx(0.8 * 500 * 1.1 * second)


@pytest.mark.parametrize(
    ("at_risk", "ceded"),
    [(False, 1000), (True, 700), ("sum_assured / 10", 900), ("2 * sum_assured", 0), ("-sum_assured", 1000)],
)
def test_a_treaty_on_the_sum_at_risk(tmp_path, at_risk, ceded):
    product = COVER | {"surrender_value": 300}
    product["payments"] = {
        name: CLAIMS | {"amount": f"{part} * sum_assured"}
        for name, part in (("basic", 0.75), ("bonus", 0.25))
    }
    found = assets(
        tmp_path, {"risk": {"premium_rate": 0.015, "sum_at_risk": at_risk}}, {"term": 1}, product=product
    )
    assert found == pytest.approx([ceded * (0.02 - 0.015)])


def test_a_funds_sum_at_risk_is_what_the_units_do_not_pay(tmp_path):
    run = run_with(
        {},
        mortality={"tables": [{"table": LAW}]},
        reinsurance={"risk": {"premium_rate": 0, "sum_at_risk": True}},
    )
    run["products"]["P"] = {"type": "endowment", "unit_linked": {"fund_growth": 0}}
    rows = ({"term": 1, "annual_premium": premium} for premium in (400, 1200))
    found = valued(tmp_path, run, *rows).policies["reinsurance_asset"]
    assert found.tolist() == pytest.approx([600 * standard_ultimate_rates(40)[0], 0])


def test_a_last_survivors_premium_is_due_while_both_live(tmp_path):
    run = run_with({}, mortality={"tables": [{"table": LAW}]}, reinsurance={"risk": {"premium_rate": 0.01}})
    run["products"]["P"] = {"type": "term", "lives": "last_survivor"}
    treaty = valued(tmp_path, run, {"issue_age_2": 90}).summary["reinsurance"]["risk"]
    assert treaty["pv_premiums"] == pytest.approx(
        10 * (2 - standard_ultimate_rates(40)[0] * standard_ultimate_rates(90)[0])
    )


def test_a_state_with_no_claim_of_its_own_is_charged_on_the_one_that_it_leads_to(tmp_path):
    product = COVER | {"states": ["well", "ill"]}
    product["moves"] = [
        {"name": "disability", "from": "well", "to": "ill", "yearly": 0.1},
        {"name": "death", "from": "ill", "yearly": 0.5},
    ]
    run = run_with(product, reinsurance={"risk": {"premium_rate": 0.05, "premium_while": "well"}})
    assert valued(tmp_path, run).summary["reinsurance"]["risk"]["pv_premiums"] == pytest.approx(50 + 45)
    run["products"]["Q"] = run["products"]["P"] | {"states": ["fit", "unfit"], "moves": COVER["moves"]}
    with pytest.raises(
        InputError, match=r"premium_while names no state of products\.Q\. Add some of: fit, unfit"
    ):
        valued(tmp_path, run)


@pytest.mark.parametrize(
    ("product", "treaty", "warning"),
    [
        ({"type": "term"}, {"premium_rate": "1000 * mortality"}, "reinsurance.T: its premiums are worth 1,0"),
        ({"type": "term"}, {"premium_rate": "-mortality"}, "reinsurance.T: its premiums are worth -1"),
        ({"type": "term", "lives": "last_survivor"}, {"premium_rate": "mortality"}, "and products.P has two"),
        (
            {"type": "pure_endowment"},
            {"premium_rate": 0.1, "where": {"product": "P"}},
            "gives products.P no cover",
        ),
    ],
)
def test_a_price_or_a_cover_that_cannot_be_meant_is_warned_of(tmp_path, product, treaty, warning):
    run = run_with({}, mortality={"tables": [{"table": LAW}]}, reinsurance={"T": treaty}) | {
        "products": {"P": product}
    }
    assert warning in " ".join(valued(tmp_path, run, {"issue_age_2": 50}).summary["warnings"])


def test_a_type_with_no_section_fails_a_treaty_only_if_a_row_has_it(tmp_path):
    run = run_with(COVER | {"formulas": {"price": 0.01}}, mortality={"tables": [{"table": LAW}]})
    found = valued(
        tmp_path, run | {"reinsurance": {"T": {"premium_rate": "price"}}}, {"term": 1}, {"product": "term"}
    )
    assert found.policies["reinsurance_asset"].tolist() == pytest.approx([10])
    assert found.rejected["reason"].item().startswith("reinsurance.T cannot be applied to it")
    assert not any("never used" in each for each in found.summary["warnings"])


def test_a_treaty_on_an_income(tmp_path):
    treaty = {
        "share": 0.4,
        "benefits": "other_benefit",
        "premium_rate": "rates(channel)",
        "premium_on": "sum_assured",
    }
    tables = {"rates": {"keys": ["channel"], "rows": [{"channel": "bank", "rate": 0.03}]}}
    run = run_with(INCOME, mortality={"tables": [{"table": LAW}]}, tables=tables)
    rows = [{"claim_months": None, "channel": "bank"}, {"claim_months": None, "channel": "web"}]
    found = valued(tmp_path, run | {"reinsurance": {"sick": treaty | {"premium_while": "well"}}}, *rows)
    expected = plain(run | {"mortality": {}}, book_of(*rows)[0]).project()
    value = 0.4 * (expected.payments["income"].sum() - 30 * expected.states["well"][[0, 12]].sum())
    assert found.policies["reinsurance_asset"].tolist() == pytest.approx([value])
    (reason,) = found.rejected["reason"]
    assert reason.startswith("rates has no value for the keys in reinsurance.sick.premium_rate")
    assert not any("never used" in each for each in found.summary["warnings"])


@pytest.mark.parametrize("seed", [1, 2, 4, 5, 7])
def test_gross_is_net_and_ceded_for_every_policy_and_month(tmp_path, seed):
    run, book = random_run(seed, size=3, without=["flaws"])
    run["reinsurance"] = {
        "surplus": {"retention": 500, "share": 0.9, "original_terms": True, "commission": 0.3}
    }
    run_file, kinds = (
        save(tmp_path, run),
        {name: each["kind"] for name, each in run["products"]["P"]["payments"].items()},
    )
    expected, _ = outcomes(run, book)
    assert expected
    for policy in (each for each in book if each["policy_id"] in expected):
        found, projection = value_frame(pd.DataFrame([policy]), run_file), expected[policy["policy_id"]]
        shares = {"premium": -0.7, "expense": 0, "commission": 0}
        ceded = sum(shares.get(kinds[name], 1) * paid for name, paid in projection.payments.items())
        ceded *= policy["count"] * 0.9 * max(policy["sum_assured"] - 500, 0) / (policy["sum_assured"] or 1)
        gross, net, ours = (
            table["net_outgo"].reindex(range(len(ceded)), fill_value=0).to_numpy()
            for table in (
                found.cashflows,
                found.tables["net_cashflows.csv"],
                found.tables["ceded_cashflows.csv"],
            )
        )
        np.testing.assert_allclose(ours, ceded, atol=1e-7)
        np.testing.assert_allclose(gross, net + ceded, atol=1e-7)
        value = ceded @ plain(run, policy).discount[: len(ceded)]
        assert found.policies["reinsurance_asset"].item() == pytest.approx(value, abs=1e-7)
        assert found.summary["reinsurance"]["surplus"]["value"] == pytest.approx(value, abs=1e-7)


def test_treaties_leave_every_gross_figure_as_it_was(tmp_path):
    run = run_in(0) | {
        "stresses": {"up": {"lapse": 1.5, "only_increases": True}},
        "pricing": {"model": "flat", "rate": 0.03},
    }
    book = pd.DataFrame(random_book(1))
    ceded, bare = (value_frame(book, save(tmp_path, run | more)) for more in ({}, {"reinsurance": {}}))
    pd.testing.assert_frame_equal(ceded.policies.drop(columns="reinsurance_asset"), bare.policies)
    pd.testing.assert_frame_equal(ceded.tables["payments.csv"], bare.tables["payments.csv"])
    assert ceded.summary["stresses"]["up"]["change"] == bare.summary["stresses"]["up"]["change"]
    values = sum(each["value"] for each in ceded.summary["reinsurance"].values())
    assert ceded.groups["reinsurance_asset"].sum() == pytest.approx(values)


@pytest.mark.parametrize(
    ("premium", "rate", "gross", "net"),
    [(0, 0, 0, 0), (30, 0.025, 10, 5), (30, 0.05, 10, -20), (15, 0.01, 0, 0)],
)
def test_the_gross_reserve_decides_which_policies_a_shock_meets(tmp_path, premium, rate, gross, net):
    product = {"moves": [*COVER["moves"], {"name": "lapse", "yearly": 0}]}
    product["payments"] = {
        "claims": CLAIMS,
        "premiums": {"kind": "premium", "amount": f"{premium} * (month == 0)"},
    }
    sections = {"stresses": {"mass": {"mass_lapse": 0.4, "only_increases": True}}, "capital": {}}
    summary = valued(
        tmp_path, run_with(product, reinsurance={"all": {"premium_rate": rate}}, **sections), {"term": 1}
    ).summary
    stress = summary["stresses"]["mass"]
    assert (stress["change"], stress["net"]["change"]) == pytest.approx((0.4 * gross, 0.4 * net))
    assert summary["capital"]["net"]["charges"]["mass_lapse"] == pytest.approx(0.4 * max(net, 0))


def test_a_treatys_formula_reads_the_users_column_not_a_built_in_products_own_name(tmp_path):
    run = run_with(
        {}, mortality={"tables": [{"table": LAW}]}, reinsurance={"risk": {"premium_rate": "premium / 1000"}}
    )
    run["products"]["P"] = {"type": "term"}
    run["policies"] = {"columns": {"annual_premium": "annual_premium"}}
    assert valued(tmp_path, run, {"term": 1, "premium": 3}).summary["reinsurance"]["risk"][
        "pv_premiums"
    ] == pytest.approx(3)


def test_what_is_doubtful_is_warned_of_by_check_too(tmp_path):
    treaties = {
        "misspelt": {"where": {"product": "Q"}, "original_terms": True},
        "high": {"retention": 1e6, "premium_rate": 0.01},
        "bank": {"where": {"channel": "bank"}, "retention": 10, "premium_rate": 0.01},
    }
    product = COVER | {"payments": {"claims": CLAIMS | {"amount": 5}}}
    book = book_of({"channel": "bank"}, {"channel": None}, {"channel": "bank", "sum_assured": None})
    found = check_run(save(tmp_path, run_with(product, reinsurance=treaties), book), Job(Workers(1)))
    said = "\n".join(found["warnings"])
    assert 'reinsurance.misspelt.where: "Q" is not a product' in said
    assert [name for name in treaties if f"reinsurance.{name} matches no policy" in said] == [
        "misspelt",
        "high",
    ]
    assert "Policy B has a blank channel, and so no cover under reinsurance.bank" in said
    assert [each["reason"] for each in found["rejections"]] == [
        "blank, and the retention of reinsurance.high is set against it: give it"
    ]


@pytest.mark.parametrize(
    ("treaty", "message"),
    [
        ({"share": 1.2, "original_terms": True}, "reinsurance.T.share: 1.2 would be 120%"),
        ({"retention": -1, "original_terms": True}, "reinsurance.T.retention: -1 should be greater"),
        ({}, "reinsurance.T: give one of premium_rate"),
        ({"original_terms": True, "premium_rate": 0.1}, "reinsurance.T: give one of premium_rate"),
        ({"original_terms": True, "sum_at_risk": True}, "sum_at_risk is for a treaty with a premium_rate"),
        ({"premium_rate": 0.1, "sum_at_risk": "true"}, "reinsurance.T.sum_at_risk: give true without quotes"),
        (
            {"premium_rate": 0.1, "sum_at_risk": True, "benefits": "surrender"},
            "a surrender has no sum at risk",
        ),
        (
            {"premium_rate": 0.1, "where": {"sum_assured": ">5"}},
            "reinsurance.T: where: sum_assured cannot be",
        ),
        ({"premium_rate": 2.5}, "reinsurance.T.premium_rate: 2.5 a year is more than the benefit"),
        ({"premium_rate": "2 ^ age"}, "products.P, under reinsurance.T.premium_rate: "),
        ({"premium_rate": "mortalty"}, 'reinsurance.T.premium_rate: "mortalty" is not a formula'),
        (
            {"premium_rate": 0.1, "benefits": "other_benefit"},
            'it covers "income", which is not paid on a move',
        ),
        ({"premium_rate": 0.1, "premium_while": "wel"}, 'premium_while: "wel" is not a state'),
        ({"original_terms": True, "where": {"region": "north"}}, "region"),
    ],
)
def test_a_bad_treaty_is_refused_with_its_place(tmp_path, treaty, message):
    product = COVER | {"payments": {"claims": CLAIMS, "income": {"kind": "other_benefit", "amount": 1}}}
    with pytest.raises(InputError, match=message):
        assets(tmp_path, {"T": treaty}, product=product)


def test_movement_gives_the_ceded_side_of_each_step(tmp_path):
    def side(year, count, rate):
        run = run_with(COVER, 0.05, year, reinsurance={"quota": {"share": 0.3, "premium_rate": rate}})
        return save(
            tmp_path / str(year), run, book_of({"duration_months": 12 * (year - 2026), "count": count})
        )

    (tmp_path / "exits.csv").write_text("policy_id,date,cause,count\nA,2027-06-15,death,3\n")
    printed(
        "movement",
        side(2026, 100, 0.01),
        side(2027, 97, 0.012),
        "--exits",
        tmp_path / "exits.csv",
        "--direct",
        "--out",
        tmp_path / "out",
    )
    last_year = 300 * (0.02 / 1.05 - 0.01)
    expected = dict.fromkeys(summary_of(tmp_path / "out")["steps"], 0) | {
        "opening": 100 * last_year * (1 + 0.98 / 1.05),
        "expected_cash_flows": 100 * 300 * (0.01 - 0.02),
        "unwind": 0.05 * (100 * last_year * (1 + 0.98 / 1.05) + 100 * 300 * 0.01),
        "mortality_experience": -last_year,
        "demographic_assumptions": -97 * 300 * 0.002,
        "closing": 97 * (last_year - 300 * 0.002),
    }
    steps = pd.read_csv(tmp_path / "out" / "movement.csv", index_col="step")
    assert steps["ceded"].to_dict() == pytest.approx(expected, abs=1e-8)
    np.testing.assert_allclose(steps["amount"], steps["ceded"] + steps["net"], atol=1e-8)
    assert "Net of reinsurance" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


def test_explain_shows_the_ceded_side_and_keeps_the_reserve_gross(tmp_path):
    run = run_with(COVER, reinsurance={"quota": {"share": 0.3, "premium_rate": 0.01}})
    lines = printed("explain", save(tmp_path, run, book_of({"term": 1})), "A").splitlines()
    ending = [line.split() for line in lines if line.startswith(("Reserve", "Reinsurance asset"))]
    assert [words[-1] for words in ending[:2]] == ["3.00", "20.00"]
    assert "The treaty quota takes 30% of the policy" in " ".join(lines)
