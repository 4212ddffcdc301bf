"""Where capital, treaties, guarantees and the distribution meet, a figure reads the same wherever it stands."""

from math import floor, log10

import pandas as pd
import pytest

from tests.runs import printed, summary_of, write_run
from tests.viewers import headlines_of, page_table, sheet_table, sheets_of

BOOK = """policy_id,product,issue_age,duration_months,term,sum_assured,annual_premium,fund_value,count
A,term,60,0,15,400000,5000,,15
B,FUND,50,24,6,900000,0,800000,40
"""
SECTIONS = """[products.FUND]
type = "endowment"
unit_linked = { fund_growth = 0.05, minimum_maturity_benefit = 1 }
[reinsurance.quota]
share = 0.3
original_terms = true
[capital]
[guarantees]
volatility = 0.2
simulations = 512
[distribution]
simulations = 2000
methods = ["portfolio"]
risk_adjustment_level = 0.75
assumptions = { mortality_level = 0.1 }
"""
pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("provisions report")]


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("provisions")
    shown = printed("value", write_run(folder, BOOK, SECTIONS), "--direct", "--out", folder / "out")
    (folder / "terminal").write_text(shown, encoding="utf-8")
    return folder / "out"


def amounts(texts):
    return [float(text.replace(",", "")) for text in texts]


def test_simulated_totals_have_only_the_digits_of_their_errors(out):
    def rounded(amount, error):
        assert error > 10
        return round(amount, 1 - floor(log10(error)))

    summary = summary_of(out)
    loss, totals = summary["distribution"], summary["totals"]
    provisions = rounded(totals["technical_provisions"], summary["guarantees"]["standard_error"])
    gross, net = (
        rounded(side["risk_adjustment"]["amount"], side["risk_adjustment"]["standard_error"])
        for side in (loss, loss["net"])
    )
    assert headlines_of(sheets_of(out / "report.xlsx"))["Technical provisions"] == provisions
    assert amounts(page_table(out, "Technical provisions")["Amount"])[2] == provisions
    assert amounts(page_table(out, "Risk by group")["Risk adjustment"])[-1] == gross
    assert amounts(page_table(out, "The loss, gross and net").iloc[-1, 1:]) == [gross, net]
    lines = {" ".join(line.split()) for line in (out.parent / "terminal").read_text("utf-8").splitlines()}
    assert {f"Technical provisions {provisions:,.0f}", f"Risk adjustment {gross:,.0f}"} <= lines


def test_a_rows_sum_assured_is_for_all_of_its_policies(out):
    for title in ("Largest policies", "Riskiest policies"):
        table = page_table(out, title).sort_values("Policy")
        assert amounts(table["Sum assured"]) == [15 * 400_000, 40 * 900_000]


def test_the_pages_ceded_flows_leave_no_year_out(out):
    table, months = page_table(out, "Ceded cash flows"), pd.read_csv(out / "ceded_cashflows.csv")
    assert table["Year"].tolist()[-3:] == ["10", "11\N{EN DASH}16", "Total"]
    *years, total = amounts(table["Received, net"])
    assert [sum(years), total] == pytest.approx([months["net_outgo"].sum()] * 2, abs=0.1)


def test_a_years_cost_is_not_called_the_risk_margin(out):
    table = sheet_table(sheets_of(out / "report.xlsx"), "Capital by year")
    assert "Risk margin" not in table
    assert table["Its cost, valued today"].iloc[-1] == pytest.approx(summary_of(out)["totals"]["risk_margin"])


def test_the_distribution_owns_that_it_leaves_the_funds_out(out):
    assert "funds" in page_table(out, "Methods")["Risks that it leaves out"][0]
