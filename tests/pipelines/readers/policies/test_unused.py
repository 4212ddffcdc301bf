"""Unused columns that could change a figure are warned of, and the others are not."""

from datetime import date

import numpy as np
import pandas as pd
import pytest

from pipelines import value_frame
from pipelines.inputs.run import load_run
from pipelines.readers.exits import survey_exits
from pipelines.readers.policies import RunFacts, batch_from_frame, survey_policies
from schemas.errors import InputError
from schemas.settings.policies import PolicySettings
from tests.pipelines.readers.policies.reading import read, write
from tests.runs import printed, value_directly, write_run

FACTS = RunFacts(date(2026, 12, 31), "nearest")
NO_DEATHS = '{ law = "exponential", mu = 1e-12 }'


def book(rows=12, **columns):
    """Each of `columns` is repeated to fill the rows."""
    base = {
        "product": ["endowment"],
        "issue_age": [31, 47],
        "duration_months": [7, 30, 101],
        "term": [15, 20, 25],
    }
    base |= {"sum_assured": [40_000], "annual_premium": [1500.5]}
    filled = {
        name: [values[n % len(values)] for n in range(rows)] for name, values in (base | columns).items()
    }
    return pd.DataFrame({"policy_id": [f"K{n}" for n in range(rows)]} | filled)


def warnings(folder, policies, form="csv", facts=FACTS, **settings):
    if form == "frame":
        return list(batch_from_frame(policies, PolicySettings(**settings), facts=facts).warnings)
    path = folder / f"book.{form}"
    save = {"parquet": policies.to_parquet, "xlsx": policies.to_excel}.get(form, policies.to_csv)
    save(path, index=False)
    return survey_policies(str(path), PolicySettings(**settings), facts=facts, partition_rows=700).warnings


TELLING = [
    *(
        (heading, [3, 7], "If it is premium_term")
        for heading in ("payment_term", "PremiumPeriod", "pay_term", "PPT")
    ),
    ("Beitragszahlungsdauer", [60, 120], "premiums are paid throughout"),
    ("prem_cease_date", ["2031-05-01"], "If it is premium_term"),
    ("Pay period", ["10 Pay", "Regular"], "If it is premium_term"),
    ("F17", [5, 20, 12, 10], "If it is premium_term"),
    ("MODE", ["M", "A"], "If it is premium_frequency"),
    ("F17", ["Monthly", "Half-yearly"], "If it is premium_frequency"),
    ("F17", [12, 1, 4], "If it is premium_frequency"),
    ("num_pols", [1, 14], "each row is one policy"),
    ("extra_mortality", ["0%", "50%"], "If it is mortality_factor,"),
    ("life2_loading", [1, 1.5], "If it is mortality_factor_2"),
    ("F17", [1, 1, 1, 1.75], "If it is mortality_factor,"),
    ("deferred_period", [0, 8], "If it is deferment"),
    ("gtee_yrs", [0, 5], "If it is guarantee"),
    (
        "CURRENT_STATUS",
        ["ACTIVE", "LAPSED"],
        'valued as in force, and as paying its premium. It holds "LAPSED".',
    ),
    ("F17", ["In force", "Paid-up"], '"Paid-up"'),
    ("F17", ["alive", "dead"], '"dead"'),
    ("F17", ["A", "A", "L"], '"L"'),
    ("customer_state", ["Active", "Surrendered"], '"Surrendered"'),
    ("Status code", [1, 4], '"4"'),
    ("is_lapsed", [False, True], "valued as in force"),
    ("date_of_death", [None, "2026-03-04"], '"2026-03-04"'),
    ("as_at", ["2026-11-30"], 'as at 2026-12-31. It holds "2026-11-30"'),
    ("ValuationDate", [date(2026, 12, 31), date(2025, 12, 31)], '"2025-12-31"'),
    ("reporting_month", [202609], '"202609"'),
    ("extract_date", ["2026-10-02"], '"2026-10-02"'),
    ("F17", ["30/09/2026"], '"30/09/2026"'),
    ("F17", ["EUR", "CHF"], "different currencies"),
    ("F17", ["01 - In force", "05 - Lapsed"], 'It holds "05 - Lapsed".'),
    ("F17", ["Inforce", "Lapsed - no payment"], 'It holds "Lapsed - no payment".'),
    ("F17", ["In force", "In force (paid up)"], 'It holds "In force (paid up)".'),
    ("F17", ["In vigore", "Riscattata"], 'It holds "Riscattata".'),
    ("状態", ["有効", "失効"], 'It holds "失効".'),
    ("status_at_valuation", [1, 3], 'It holds "3".'),
    *((heading, [None, "2026-03-04"], "as in force") for heading in ("date_lapsed", "Abgangsdatum")),
    *(
        (heading, [3, 7], "If it is premium_term")
        for heading in ("years_to_pay", "prm_trm", "anni_pagamento")
    ),
    ("F17", ["MLY", "QLY", "YLY"], "If it is premium_frequency"),
    *((heading, [3, 40], "If it is count") for heading in ("qty", "nb_contrats", "Stückzahl")),
    ("surprime", [0, 50], "If it is mortality_factor,"),
]


@pytest.mark.parametrize("form", ["csv", "parquet", "frame"])
@pytest.mark.parametrize(("heading", "values", "said"), TELLING)
def test_a_telling_column_is_warned_of_until_it_is_ignored(tmp_path, form, heading, values, said):
    policies = book(**{heading: values})
    (warning,) = warnings(tmp_path, policies, form)
    assert f'the column "{heading}" is not used' in warning
    assert said in warning
    assert warnings(tmp_path, policies, form, ignore=[heading.upper()]) == []


def irrelevant(rows, seed):
    random = np.random.default_rng(seed)
    words = {
        "surname": ["Okafor", "Lindqvist"],
        "country": ["UK", "IE"],
        "issue_state": ["NY", "AL"],
        "currency": ["GBP"],
        "marital_status": ["M", "S", "D"],
        "smoker_status": ["N", "Y"],
        "agent_status": ["Active", "Terminated"],
        "uw_status": ["Accepted", "Referred"],
        "status": ["In force", "ACTIVE"],
        "payment_method": ["DD", "Card"],
        "payment_mode": ["Cheque", "Standing order"],
        "statement_frequency": ["Annual", "Quarterly"],
        "risk_class": list("ABCD"),
        "as_at_date": ["31/12/2026"],
        "extract_date": ["2027-01-06"],
        "last_updated": ["2026-10-31"],
        "maturity_date": ["2041-03-31"],
        "termination_date": ["2044-05-01", "9999-12-31"],
        "lapse_date": [""],
        "lapsed": ["N"],
        "n_policies": [1],
        "loading": [0],
        "cash_value": [812.5, 0],
        "commission_pct": [5, 10, 15],
        "branch": [5, 10],
        "": ["x"],
        "F4": [10],
        "F5": [12],
        "case": ["open", "closed"],
        "marketing_status": ["Active", "Inactive"],
        "deferred_acquisition_cost": [248, 409],
        "premium_holiday_years": [0],
    }
    numbers = {
        "account": 10**8,
        "policy_year": 10,
        "issue_month": 13,
        "children": 4,
        "F1": 6,
        "F2": 1000,
        "F3": 2,
    }
    return {name: random.choice(values, rows).tolist() for name, values in words.items()} | {
        name: random.integers(1, most, rows).tolist() for name, most in numbers.items()
    }


@pytest.mark.parametrize(("form", "rows"), [("csv", 1500), ("parquet", 1500), ("frame", 1500), ("xlsx", 40)])
def test_irrelevant_columns_are_quiet(tmp_path, form, rows):
    assert warnings(tmp_path, book(rows, **irrelevant(rows, 1)), form) == []


def test_columns_of_odd_types_are_quiet(tmp_path):
    odd = {
        "tags": [[1], []],
        "blob": [b"\xff"],
        "wait": [pd.Timedelta(1)],
        "nothing": [None],
        "more": [{"a": 1}],
    }
    assert warnings(tmp_path, book(**odd), "parquet") == warnings(tmp_path, book(**odd), "frame") == []


@pytest.mark.parametrize("form", ["csv", "csv.gz", "parquet", "frame"])
@pytest.mark.parametrize(
    ("heading", "usual", "last"),
    [
        ("F17", "Active", "Lapsed"),
        ("died_on", None, "2026-02-01"),
        ("as_of", "2026-12-31", "2026-06-30"),
        ("ccy", "EUR", "USD"),
    ],
)
def test_one_row_far_past_the_sample_is_found(tmp_path, form, heading, usual, last):
    (warning,) = warnings(tmp_path, book(3002, **{heading: [usual] * 3001 + [last]}), form)
    assert f'"{last}"' in warning


def test_a_default_from_the_run_file_is_doubted_too(tmp_path):
    policies = book(F17=["M", "F"], Plan=["E1"], smoker_flag=["Y"]).drop(columns="product")
    policies.to_csv(tmp_path / "book.csv", index=False)
    defaults = {"sex": "M", "product": "term", "smoker": "N"}
    found = read(tmp_path, defaults=defaults, other_columns=["smoker"]).survey.warnings
    assert [warning.split(", and ")[1].split(" throughout")[0] for warning in found] == [
        'sex is "M"',
        'product is "term"',
        'smoker is "N"',
    ]


def test_a_column_in_use_or_one_that_cannot_matter_is_quiet(tmp_path):
    assert warnings(tmp_path, book(premium_term=[5], pay_term=[5])) == []
    book(state=["Active", "Lapsed"]).to_csv(tmp_path / "book.csv", index=False)
    assert read(tmp_path, other_columns=["state"]).survey.warnings == []
    policies = book(cash_value=[700])
    assert value_frame(policies, write_run(tmp_path)).summary["warnings"] == []
    floored = write_run(tmp_path, more='[reserve]\nfloor = "surrender_value"')
    assert "If it is surrender_value" in value_frame(policies, floored).summary["warnings"][0]


def test_an_ignored_column_is_not_read(tmp_path):
    path = write(tmp_path, "policy_id,term,policy_count\n1,10,4\n")
    assert "count" not in read(path, ignore="Policy count").columns
    with pytest.raises(InputError, match="also named as a column to use"):
        read(path, ignore=["policy_count"], columns={"count": "policy_count"})


def test_many_files_get_one_warning_that_names_the_odd_one(tmp_path):
    for n in range(300):
        write(tmp_path, f"policy_id,term,status\n{n},10,{'LAPSED' if n == 7 else 'IF'}\n", f"book/{n}.csv")
    (warning,) = read(tmp_path / "book").survey.warnings
    assert warning.startswith('7.csv: the column "status"')
    write(tmp_path, "policy_id,term\n1,10\n", "dated/as_of=2026-09-30/a.csv")
    assert (
        '"2026-09-30"' in survey_policies(str(tmp_path / "dated"), PolicySettings(), facts=FACTS).warnings[0]
    )


def test_exits_are_doubted_only_on_their_own_columns(tmp_path):
    path = write(tmp_path, "policy_id,date,cause,status,lives\n1,2026-03-01,lapse,Lapsed,6\n")
    (warning,) = survey_exits(str(path)).warnings
    assert "If it is count" in warning


def test_the_warning_reaches_every_summary_and_its_remedy_gives_the_right_reserve(tmp_path):
    policies = book(1, duration_months=[0], term=[12], sum_assured=[9000], annual_premium=[800], pay_yrs=[3])
    run_file = write_run(tmp_path, policies, table=NO_DEATHS)
    remedy = 'columns = { premium_term = "pay_yrs" }'
    assert remedy in value_directly(run_file, tmp_path / "out")["warnings"][0]
    assert remedy in value_frame(policies, run_file).summary["warnings"][0]
    assert "pay_yrs" in printed("explain", run_file, "K0")
    summary = value_directly(
        write_run(tmp_path, policies, table=NO_DEATHS, reading=remedy), tmp_path / "right"
    )
    assert summary["totals"]["reserve"] == pytest.approx(9000 / 1.05**12 - 800 * (1 + 1 / 1.05 + 1 / 1.05**2))
    assert summary["warnings"] == []


DEFINED = """[products.X]
type = "custom"
moves = [{ name = "death", yearly = "mortality" }]
payments.claim = { kind = "death_benefit", on = "death", amount = "1000 if blank(fund_value) else fund_value" }
"""


@pytest.mark.parametrize(
    ("heading", "values", "said"),
    [
        ("account_value", [700, 900], 'columns = { fund_value = "account_value" }. '),
        ("pay_term", [5, 10], "and in a built-in product premiums are paid throughout"),
        ("deferred_weeks", [4, 13], "a defined product applies only if a formula reads it"),
        ("status", ["Active", "In claim"], "such as a claim, in a defined product's opening_state"),
    ],
)
def test_what_is_said_holds_for_a_defined_product(tmp_path, heading, values, said):
    facts = load_run(write_run(tmp_path, more=DEFINED)).facts
    (warning,) = warnings(tmp_path, book(product=["X"], **{heading: values}), facts=facts)
    assert said in warning


def test_irrelevant_columns_are_quiet_for_a_defined_product(tmp_path):
    facts = load_run(write_run(tmp_path, more=DEFINED)).facts
    assert warnings(tmp_path, book(200, product=["X"], **irrelevant(200, 2)), facts=facts) == []
