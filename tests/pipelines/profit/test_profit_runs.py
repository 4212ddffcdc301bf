import pandas as pd
import pytest

from pipelines import value_frame
from pipelines.command.starting.example import example_folder, write_example
from pipelines.jobs.check import check_run
from pipelines.jobs.job import Job
from pipelines.jobs.profit import run_profit
from pipelines.runtime.workers import Workers
from schemas.errors import InputError
from tests.runs import STANDARD_ULTIMATE, frame, standard_ultimate_rates, write_run

HEAD = "policy_id,product,issue_age,duration_months,term,sum_assured,annual_premium,count\n"
BOOK = HEAD + "007,T,50,0,3,100000,400,2\n008,T,50,12,3,100000,400,1\n009,endowment,40,30,10,1000,90,1\n"
TERM = """[products.T]
type = "term"
death_timing = "end_of_year"
expenses = { initial = 150, maintenance = 20, maintenance_frequency = 1 }
"""
PROFIT = """[profit]
risk_discount_rate = 0.1
earned_interest = 0.06
experience = { mortality = 0.8, products.t.expenses.maintenance = 10 }
"""


def profits(folder, policies=BOOK, more=TERM + PROFIT, *, rows=None, reading="", **options):
    run_file = write_run(folder, policies, more, reading=reading)
    return run_profit(run_file, Job(Workers(1), rows), out=folder / "out", overwrite=True, **options).summary


def by_hand(floor=-1e9):
    """The term assurance's profit vector, and the chances of being in force."""
    rates, reserves = standard_ultimate_rates(50), [0.0]
    for rate in rates[2::-1]:
        reserves.insert(0, (rate * 100_000 + (1 - rate) * reserves[0]) / 1.05 - 380)
    held, dies = [max(reserve, floor) for reserve in reserves], [0.8 * rate for rate in rates]
    later = [(held[t] + 390) * 1.06 - dies[t] * 100_000 - (1 - dies[t]) * held[t + 1] for t in range(3)]
    return [-150 - held[0], *later], [1, 1, 1 - dies[0], (1 - dies[0]) * (1 - dies[1])]


@pytest.mark.parametrize(
    ("more", "floor"), [("", -1e9), ('floor = "zero"', 0), ('[reserve]\nfloor = "zero"', 0)]
)
def test_one_policy_against_a_calculation_by_hand(tmp_path, more, floor):
    found = profits(tmp_path, more=TERM + PROFIT + more, policy="007", rows=1)
    vector, in_force = by_hand(floor)
    signature = [2 * profit * chance for profit, chance in zip(vector, in_force, strict=True)]
    npv = sum(profit / 1.1**year for year, profit in enumerate(signature))
    premiums = sum(800 * chance / 1.1**year for year, chance in enumerate(in_force[1:]))
    assert (found["vector"], found["signature"]) == (pytest.approx(vector), pytest.approx(signature))
    policy = pd.read_parquet(tmp_path / "out" / "policies.parquet").iloc[0]
    for figures in (found["totals"], policy):
        assert (figures["npv"], figures["margin"]) == pytest.approx((npv, npv / premiums))
    if floor == 0:
        assert policy["irr"] == pytest.approx(found["totals"]["irr"])
        assert sum(
            each / (1 + policy["irr"]) ** year for year, each in enumerate(signature)
        ) == pytest.approx(0)
    else:
        assert (found["totals"]["irr"], found["totals"]["irr_note"]) == (None, "None: no year makes a loss")


def test_a_policy_in_force_has_its_reserve_unless_it_is_tested_from_issue(tmp_path):
    vector = by_hand()[0]
    assert profits(tmp_path, policy="008")["vector"] == pytest.approx([0, *vector[2:]])
    assert profits(tmp_path, more=TERM + PROFIT + 'start = "issue"', policy="008")["vector"] == pytest.approx(
        vector
    )


def test_priced_and_reserved_on_the_experience_basis_there_is_no_profit(tmp_path):
    more = """[pricing]\nmodel = "flat"\nrate = 0.05\n[products.E]\ntype = "endowment"\npremium_frequency = 12
    lapse_rates = [0.1, 0.05]\nsurrender_values = [0, 0.05]
    expenses = { initial = 200, initial_commission = 0.3, maintenance = 40, claim = 50, inflation = 0.02 }"""
    policies = frame(HEAD + "1,E,45,0,20,50000,0,1\n2,annuity,65,0,,6000,0,1\n3,whole_life,30,0,,9000,0,1")
    policies["annual_premium"] = value_frame(policies, write_run(tmp_path, "", more)).policies[
        "office_premium"
    ]
    totals = profits(tmp_path, policies, more)["totals"]
    assert not pd.read_csv(tmp_path / "out" / "profit.csv")["signature"].any()
    assert (totals["npv"], totals["irr_note"]) == (0, "None: there is no profit or loss")


def test_experience_tables_with_their_own_columns(tmp_path):
    tables = f'[[profit.experience.tables]]\nwhere = {{ region = "N" }}\ntable = {STANDARD_ULTIMATE}\nmultiplier = 0.8'
    more = (
        TERM + "[profit]\nearned_interest = 0.06\n[profit.experience]\nproducts.T.expenses.maintenance = 10\n"
    )
    policies = frame(BOOK).assign(region=["N", "S", "S"])
    found = profits(tmp_path, policies, more + tables)
    assert (found["status"], found["rows"]["rejected"]) == ("incomplete", 2)
    assert "profit.experience.tables" in found["rejections"][0]["reason"]
    assert list(pd.read_csv(tmp_path / "out" / "profit.csv")["vector"]) == pytest.approx(by_hand()[0])


def test_from_issue_a_missing_premium_is_priced_or_rejected(tmp_path):
    policies, more = HEAD + "1,annuity,65,30,,6000,,1\n", '[profit]\nstart = "issue"\n'
    assert profits(tmp_path, policies, more)["rejections"][0]["column"] == "annual_premium"
    found = profits(tmp_path, policies, more + '[pricing]\nmodel = "flat"\nrate = 0.05')
    # The annuity-due at 65 on the Standard Ultimate Life Table.
    assert (found["totals"]["npv"], found["totals"]["pv_premiums"] / 6000) == pytest.approx(
        (0, 13.5498), abs=5e-5
    )


@pytest.mark.parametrize(
    ("more", "policy", "message"),
    [
        ("", "7", 'No policy has the id "7"'),
        ("", "bad", "cannot be tested. issue_age: negative"),
        ("", "old", "has expired"),
        ("[profit]\nrisk_discount_rate = 8", None, "did you mean 0.08"),
        ("[profit]\nearned_interest = 5", None, "profit.earned_interest.rate: 5 would be"),
        ("[profit.experience.products.TT]", None, 'Did you mean "T"'),
        ("[profit.experience.products.T]\nfund_growth = 0.03", None, "needs a product with unit_linked"),
        ('[profit.experience.products.T]\ntype = "annuity"', None, 'unknown key "type"'),
    ],
)
def test_what_cannot_be_tested(tmp_path, more, policy, message):
    with pytest.raises(InputError, match=message):
        profits(tmp_path, BOOK + "bad,T,-5,0,3,1,1,1\nold,T,50,99,3,1,1,1\n", TERM + more, policy=policy)
    assert not (tmp_path / "out").exists()


def test_the_example_adds_up_by_policy_product_and_year(tmp_path):
    found = run_profit(example_folder(), Job(Workers(1), 1100), out=tmp_path / "out").summary
    policies = pd.read_parquet(tmp_path / "out" / "policies.parquet").groupby("product")["npv"].sum()
    assert policies.to_dict() == pytest.approx(
        {code: each["npv"] for code, each in found["products"].items()}
    )
    assert all(0.08 < each["irr"] < 0.2 for each in found["products"].values())  # as an actuary would believe
    years = pd.read_csv(tmp_path / "out" / "profit.csv")
    outgo = years["expenses"] + years["benefits"] + years["increase_in_reserves"]
    assert list(years["premiums"] + years["interest"] - outgo) == pytest.approx(
        list(years["signature"]), abs=1e-4
    )
    assert years["npv_to_date"].iloc[-1] == pytest.approx(policies.sum())
    assert f"{policies.sum():,.2f}" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    sheet = pd.read_excel(
        tmp_path / "out" / "report.xlsx", "Profit by product", header=None, engine="calamine"
    )
    assert pytest.approx(policies.sum()) in sheet.to_numpy().ravel().tolist()


def test_a_policy_has_the_same_profits_among_many_like_it(tmp_path):
    """With surrender values as the floor, improving mortality, and policies issued in other years."""
    write_example(tmp_path / "run")
    book = pd.read_csv(tmp_path / "run" / "policies.csv").groupby("product").head(3)
    older = book.assign(policy_id=book["policy_id"] + "o", duration_months=book["duration_months"] // 2)
    book = pd.concat([book, older])
    others = [
        book.assign(policy_id=book["policy_id"] + f"-{n}", sum_assured=book["sum_assured"] * (1 + n / 7))
        for n in range(1, 9)
    ]
    found = []
    for name, rows in (("alone", book), ("among", pd.concat([book, *others]))):
        rows.to_csv(tmp_path / "run" / "policies.csv", index=False)
        run_profit(tmp_path / "run", Job(Workers(1)), out=tmp_path / name)
        found.append(pd.read_parquet(tmp_path / name / "policies.parquet")[: len(book)])
    pd.testing.assert_frame_equal(*found, rtol=1e-9)


@pytest.mark.parametrize(
    ("experience", "message"),
    [
        ("products.TT.lapse_rates = [0.1]", "profit.experience.products.TT is not a product"),
        ('tables = [{ table = "missing.csv" }]', "missing.csv does not exist"),
        (f'tables = [{{ where = {{ region = "N" }}, table = {STANDARD_ULTIMATE} }}]', "region"),
    ],
)
def test_check_refuses_what_the_profit_test_would(tmp_path, experience, message):
    run_file = write_run(tmp_path, BOOK, f"{TERM}[profit.experience]\n{experience}")
    with pytest.raises(InputError, match=message):
        check_run(run_file, Job(Workers(1)))


def test_check_counts_the_rows_that_no_experience_table_covers(tmp_path):
    tables = '[[profit.experience.tables]]\nwhere = { product = "T" }\ntable = "soa:2360"'
    found = check_run(write_run(tmp_path, BOOK, TERM + tables), Job(Workers(1), 1))
    assert (found["status"], found["rows"]["valued"]) == ("complete", 3)
    assert "soa:2360" in [record["name"] for record in found["inputs"]]
    assert found["warnings"][-1].startswith("profit: 1 row(s) can be valued, but not tested")
