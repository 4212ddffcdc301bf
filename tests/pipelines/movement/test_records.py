import pandas as pd
import pytest

from pipelines.command.starting.example import example_folder
from pipelines.jobs import shuffle
from pipelines.jobs.job import Job
from pipelines.jobs.movement import MovementInputs, run_movement
from pipelines.runtime.workers import Workers
from schemas.errors import InputError
from tests.example_year_end import previous_year
from tests.pipelines.movement.year_ends import analyse, listing
from tests.runs import STANDARD_ULTIMATE, frame, value_directly, write_run

EXAMPLE = example_folder()


def book(*rows):
    """Each row is an id, a duration, and then any changes."""
    usual = {"product": "endowment", "issue_age": 40, "term": 10, "sum_assured": 1000, "annual_premium": 80}
    return [usual | {"policy_id": row[0], "duration_months": row[1]} | dict(*row[2:]) for row in rows]


def rows_of(folder, name, *columns):
    return sorted(listing(folder, name)[list(columns)].itertuples(index=False, name=None))


@pytest.mark.parametrize("bucket_rows", [1000, 2])
def test_every_policy_and_exit_is_accounted_for(tmp_path, monkeypatch, bucket_rows):
    monkeypatch.setattr(shuffle, "BUCKET_ROWS", bucket_rows)
    opening = book(
        *[(name, 30) for name in ("same", "gone", "late", "dead", "back", "amended", "shortened")],
        *[("group", 30, {"count": 10}), ("whole", 30, {"count": 10})],
        *[("matures", 115), ("lingers", 115), ("boundary", 108), ("extended", 130)],
    )
    closing = book(
        *[
            ("same", 42),
            ("back", 42),
            ("group", 42, {"count": 6}),
            ("lingers", 127),
            ("new", 3),
            ("found", 50),
        ],
        ("amended", 42, {"product": "term", "sum_assured": 2000}),
        *[("shortened", 42, {"term": 3}), ("extended", 142, {"term": 15})],
    )
    exits = [
        *[
            ("late", "2025-12-31", "death"),
            ("same", "2027-01-01", "lapse"),
            ("nobody", "2026-04-01", "lapse"),
        ],
        *[
            ("dead", "2026-06-01", "lapse"),
            ("dead", "2026-04-01", "Death"),
            ("back", "2026-04-01", "surrender"),
        ],
        *[
            ("group", "2026-04-01", "lapse", 2),
            ("group", "2026-04-01", "death"),
            ("whole", "2026-04-01", "lapse"),
        ],
        ("matures", "2026-06-01", "maturity"),
    ]
    found = analyse(tmp_path, opening, closing, exits, job=Job(Workers(1), 5))
    arrivals = {"opening": 30, "new_business": 2, "data_changes": 1, "closing": 12}
    departures = {"deaths": -2, "lapses": -13, "maturities": -3, "vanished": -3}
    assert {item: n for item, n in found["reconciliation"]["count"].items() if n} == arrivals | departures
    assert rows_of(tmp_path, "vanished", "policy_id", "count") == [
        ("gone", "1"),
        ("group", "1"),
        ("late", "1"),
    ]
    assert rows_of(tmp_path, "changed", "policy_id", "column", "expected", "found") == [
        ("amended", "product", "endowment", "term"),
        ("amended", "sum_assured", "1000", "2000"),
        ("back", "count", "0", "1"),
        ("extended", "row", "expired", "valued"),
        ("shortened", "row", "valued", "expired"),
    ]
    effects = pd.to_numeric(listing(tmp_path, "changed")["amount"])
    assert effects.sum() == pytest.approx(found["steps"]["data_changes"])
    assert found["of_which"]["other_exits"]["matured_at_closing"] == pytest.approx(-1000)
    assert rows_of(tmp_path, "unmatched_exits", "policy_id", "row", "reason") == [
        ("dead", "5", "no such policy or life was left by then"),
        ("late", "2", "dated on or before the opening date"),
        ("nobody", "4", "the policy is not in the opening book"),
        ("same", "3", "dated after the closing date"),
    ]
    assert "Policies in new_business that were issued before the period: 1." in found["warnings"]


def test_a_rejected_row_is_neither_vanished_nor_new(tmp_path):
    bad = {"issue_age": -1}
    opening, closing = book(("A", 30), ("B", 30, bad), ("C", 30)), book(("A", 42, bad), ("B", 42), ("C", 42))
    found = analyse(tmp_path, opening, closing)
    assert (found["status"], found["listed"]["vanished"], found["steps"]["new_business"]) == (
        "incomplete",
        0,
        0,
    )
    changes = rows_of(tmp_path, "changed", "policy_id", "expected", "found")
    assert changes == [("A", "valued", "rejected"), ("B", "rejected", "valued")]
    assert [rows_of(tmp_path, f"rejected_{run}", "policy_id") for run in ("opening", "closing")] == [
        [("B",)],
        [("A",)],
    ]
    assert "INCOMPLETE" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


def test_a_run_with_no_valid_row(tmp_path):
    found = analyse(tmp_path, book(("A", 30, {"issue_age": -1})), book(("A", 42, {"issue_age": -1})))
    assert (found["status"], set(found["steps"].values())) == ("incomplete", {0})


def test_without_exits_the_assumption_is_stated(tmp_path):
    found = analyse(tmp_path, book(("A", 30), ("B", 30)), book(("A", 42)), None)
    assert "No exits file" in found["warnings"][0]
    assert found["steps"]["other_exits"] == pytest.approx(-found["steps"]["closing"])


def test_products_that_only_one_run_file_has(tmp_path):
    was, now = ({"more": f'[products.{code}]\ntype = "endowment"'} for code in ("OLD", "NEW"))
    closing = book(("A", 42, {"product": "NEW"}), ("B", 6, {"product": "NEW"}))
    steps = analyse(tmp_path, book(("A", 30, {"product": "OLD"})), closing, was=was, now=now)["steps"]
    assert [steps["data_changes"], steps["demographic_assumptions"]] == pytest.approx([0, 0], abs=1e-9)
    by_product = pd.read_csv(tmp_path / "out" / "movement_by_product.csv").set_index(["product", "step"])[
        "amount"
    ]
    assert by_product["NEW", "data_changes"] == pytest.approx(steps["closing"] - steps["new_business"])
    assert by_product["OLD", "data_changes"] == pytest.approx(-by_product["NEW", "data_changes"])


@pytest.mark.parametrize("kept", [{}, {"smoker": "Y"}])
def test_a_table_that_is_dropped_is_a_change_of_assumption(tmp_path, kept):
    table = f'{STANDARD_ULTIMATE}\nwhere = {{ smoker = "Y" }}\nmultiplier = 2\n'
    was = {"table": f"{table}[[mortality.tables]]\ntable = {STANDARD_ULTIMATE}"}
    steps = analyse(tmp_path, book(("A", 30, {"smoker": "Y"})), book(("A", 42, kept)), was=was)["steps"]
    assert steps["data_changes"] == pytest.approx(0, abs=1e-9)
    assert steps["demographic_assumptions"] < -1


def test_the_closing_run_file_says_how_to_read_the_exits(tmp_path):
    headings = "policy_id,product,issue_age,duration_months,term,sum_assured,annual_premium\n"
    both = headings + "a,term,50,6,10,1000,5\nb,term,50,6,10,1000,5\n"
    opening = write_run(tmp_path / "opening", both, date="2025-12-31")
    reading = '[exits]\ncolumns = { policy_id = "Contract" }\nvalues = { cause = { DTH = "death" } }'
    closing = write_run(tmp_path / "closing", headings + "a,term,50,18,10,1000,5\n", reading)
    (tmp_path / "exits.csv").write_text("Contract,date,cause\nb,2026-05-20,DTH\n")
    run_movement(
        MovementInputs(opening, closing, tmp_path / "exits.csv"), Job(Workers(1)), out=tmp_path / "out"
    )
    steps = pd.read_csv(tmp_path / "out" / "movement.csv", index_col="step")["amount"]
    assert steps["other_exits"] == 0
    assert pd.read_csv(tmp_path / "out" / "vanished.csv").empty


def test_runs_in_the_wrong_order(tmp_path):
    with pytest.raises(InputError, match="earlier run first"):
        analyse(tmp_path, book(("A", 30)), book(("A", 42)), now={"date": "2024-12-31"})


@pytest.mark.slow
def test_the_example_agrees_with_its_valuations_and_its_reports(tmp_path, monkeypatch):
    runs = (EXAMPLE / "previous-year", EXAMPLE, EXAMPLE / "exits.csv")
    direct = run_movement(MovementInputs(*runs), Job(Workers(1)), out=tmp_path / "direct").summary
    assert direct["steps"]["unexplained"] == pytest.approx(0, abs=1e-5)
    for step, run in zip(("opening", "closing"), runs, strict=False):
        valued = value_directly(run, tmp_path / step)["totals"]
        assert direct["steps"][step] == pytest.approx(valued["reserve"], rel=1e-12)
        assert direct["reconciliation"]["sum_assured"][step] == pytest.approx(valued["sum_assured"])

    books = [pd.read_csv(run / "policies.csv").query("product == 'INCOME'") for run in runs[:2]]
    is_sick = pd.merge(*books, on="policy_id")[["claim_months_x", "claim_months_y"]].notna()
    changes = pd.read_csv(tmp_path / "direct" / "state_changes.csv").query("product == 'INCOME'")
    assert changes["actual"].tolist() == is_sick.value_counts().sort_index().tolist()
    assert (len(changes), direct["listed"]["changed"]) == (4, 3)

    monkeypatch.setattr(shuffle, "BUCKET_ROWS", 1100)
    bucketed = run_movement(MovementInputs(*runs), Job(Workers(2), 900), out=tmp_path / "bucketed").summary
    assert bucketed["steps"] == pytest.approx(direct["steps"], abs=1e-5)
    assert bucketed["listed"] == direct["listed"]

    page = (tmp_path / "direct" / "report.html").read_text(encoding="utf-8")
    sheet = (
        pd.read_excel(tmp_path / "direct" / "report.xlsx", "Movement", header=None, engine="calamine")
        .to_numpy()
        .ravel()
        .tolist()
    )
    for amount in direct["steps"].values():
        assert f"{amount:z,.2f}" in page
        assert pytest.approx(amount) in sheet


def test_the_examples_previous_year_is_what_its_generator_writes():
    for name, text in previous_year(EXAMPLE).items():
        pd.testing.assert_frame_equal(frame(text), pd.read_csv(EXAMPLE / name))
